# two_arc for a wide band: a lossy inductor beside the ideal one, and a diffusion tail with a free exponent.
name: two_arc_wide
topology: L0-p(L9,R9)-R0-p(R1,CPE1)-p(R2,CPE2)-CPE9
parameters:
  L0: l_h
  L9: l_loss_h
  R9: r_loss_ohm
  R0: r_s_ohm
  R1: r_sei_ohm
  CPE1: [q_sei, n_sei]
  R2: r_ct_ohm
  CPE2: [q_dl, n_dl]
  CPE9: [q_w, n_w]
keep_order: true
# Below these exponents an arc or the tail would stand in for the series resistor.
bounds:
  n_sei: [0.4, 1]
  n_dl: [0.4, 1]
  n_w: [0.3, 1]
arcs_in_band: true
