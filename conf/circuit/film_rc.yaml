# Lee, Kim, Kim and Choi 2009. It has no inductor, so leave inductive points out with fit.max_hz.
name: film_rc
topology: R0-p(R1,CPE1)-p(R2,C2)-W0
parameters:
  R0: r_s_ohm
  R1: r_sei_ohm
  CPE1: [q_sei, n_sei]
  R2: r_ct_ohm
  C2: c_dl_f
  W0: sigma_w
keep_order: true
