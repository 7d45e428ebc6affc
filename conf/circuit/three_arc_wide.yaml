# two_arc_wide with a third arc between the film's and the slowest, as when the two electrodes differ.
name: three_arc_wide
topology: L0-p(L9,R9)-R0-p(R1,CPE1)-p(R2,CPE2)-p(R3,CPE3)-CPE9
parameters:
  L0: l_h
  L9: l_loss_h
  R9: r_loss_ohm
  R0: r_s_ohm
  R1: r_sei_ohm
  CPE1: [q_sei, n_sei]
  R2: r_mid_ohm
  CPE2: [q_mid, n_mid]
  R3: r_ct_ohm
  CPE3: [q_dl, n_dl]
  CPE9: [q_w, n_w]
keep_order: true
# Below these exponents an arc or the tail would stand in for the series resistor.
bounds:
  n_sei: [0.4, 1]
  n_mid: [0.4, 1]
  n_dl: [0.4, 1]
  n_w: [0.3, 1]
arcs_in_band: true
