defaults:
  - circuit: two_arc
  - _self_
