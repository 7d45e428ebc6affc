# A module gets the best grade whose every limit it meets, or else `reject`.
# The SOH limits are the usual ones. The others are starting points: set them to what your buyers ask for.
grades:
  A:
    min_soh_pct: 80
    max_resistance_ratio: 2.0
    max_imbalance_mv: 80
    max_imbalance_loss_pct: 5
    max_self_discharge_mv_per_day: 2
    appearance: [ok, good, clean, fine, normal, intact, pass, no damage, undamaged]
  B:
    min_soh_pct: 70
    max_resistance_ratio: 2.5
    max_imbalance_mv: 120
    max_imbalance_loss_pct: 10
    max_self_discharge_mv_per_day: 3
    appearance: [scratched, scuffed, dirty, worn]
  C:
    min_soh_pct: 60
    max_resistance_ratio: 3.5
    max_imbalance_mv: 200
    max_imbalance_loss_pct: 15
    max_self_discharge_mv_per_day: 5
    appearance: [dented]
rejected_appearance:
  [damaged, swollen, swelling, bulging, leaking, leakage, cracked, punctured, crushed, broken, burnt, melted,
   corroded, corrosion, bad, fail, ng]
min_insulation_mohm: 1
