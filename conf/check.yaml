# Without `instrument`, this rehearses on the simulator.
defaults:
  - _self_
