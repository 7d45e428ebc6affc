# The calibration run of Lee, Kim, Kim and Choi (2009). All else is as in full.yaml.
name: soc_calibration
short_test: null  # The levels' sweeps take its place.
soc_pct: [100, 80, 60, 40, 20]  # A spectrum at each.
rest: {duration_s: 7200}  # Before each sweep.
excitation: {kind: multisine, f_min_hz: 0.01}  # Low enough to close the charge-transfer arc.
