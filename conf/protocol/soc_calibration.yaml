# The calibration run of Lee, Kim, Kim and Choi (2009): a spectrum at five SOC levels, each after 2 h of rest.
name: soc_calibration
short_test: null
soc_pct: [100, 80, 60, 40, 20]
rest: {duration_s: 7200}
excitation: {kind: multisine, f_min_hz: 0.01}
