# `instrument`, `module` and `protocol` have no default here, since theirs depend on `input`.
defaults:
  - circuit: two_arc
  - estimator/soc: coulomb
  - estimator/soh: capacity
  - grading: default
  - _self_
