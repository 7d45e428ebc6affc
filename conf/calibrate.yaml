defaults:
  - circuit: film_rc
  - grading: default
  - _self_
