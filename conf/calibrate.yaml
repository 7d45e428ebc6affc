defaults:
  - circuit: film_rc
  - estimator/soh: rapid
  - grading: default
  - _self_
confidence_pct: 90.0  # The level of the intervals.
ignore: []  # Inputs to leave out, as in ignore=[spectrum,x_ir_mohm]: for short tests that will not have them.
max_temperature_gap_c: 2.0  # A measurement further than this from the calibration's temperatures is refused.
soc_quantity: r_ct  # What the cubic for SOC from impedance is fitted to.
