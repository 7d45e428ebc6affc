defaults:
  - grading: default
  - _self_
