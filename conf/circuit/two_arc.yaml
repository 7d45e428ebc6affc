# Lee, Farooq, Khan and Choi 2020: leads, electrolyte, SEI film, charge transfer and diffusion.
name: two_arc
topology: L0-R0-p(R1,CPE1)-p(R2,CPE2)-W0
parameters:
  L0: l_h
  R0: r_s_ohm
  R1: r_sei_ohm
  CPE1: [q_sei, n_sei]
  R2: r_ct_ohm
  CPE2: [q_dl, n_dl]
  W0: sigma_w
keep_order: true
