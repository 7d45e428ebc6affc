# Hybrid pulse power characterisation. `battgrade analyze` turns a module's traces into a model.
# All else is as in full.yaml.
name: hppc
soc_pct: [100, 95, 90, 85, 80, 75, 70, 65, 60, 55, 50, 45, 40, 35, 30, 25, 20, 15, 10, 5]  # Every 5 %.
rest: {duration_s: 3600, settle_mv: 4}  # Up to an hour before each level's pulses.
excitation: null  # No sweeps.
pulses:  # A discharge, and a charge at three quarters of its current.
  - {c_rate: -1, duration_s: 10, rest_s: 40}
  - {c_rate: 0.75, duration_s: 10, rest_s: 40}
