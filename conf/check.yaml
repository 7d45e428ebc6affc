defaults:
  - instrument: simulated
  - _self_
