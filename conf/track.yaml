defaults:
  - estimator/soc: ekf
  - _self_
