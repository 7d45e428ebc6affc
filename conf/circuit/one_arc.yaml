# Lee, Farooq, Khan and Choi 2020, without the SEI arc.
name: one_arc
topology: L0-R0-p(R1,CPE1)-W0
parameters:
  L0: l_h
  R0: r_s_ohm
  R1: r_ct_ohm
  CPE1: [q_dl, n_dl]
  W0: sigma_w
