# The short test for every module, and a fast capacity test for those that it cannot decide. All else is as in full.yaml.
name: staged
staged: true  # It takes calibration=FOLDER. Without one, every module is tested, and the run learns one.
capacity:
  rest: {duration_s: 300, settle_mv: 35}  # Five minutes at most.
  discharge_c: 1.0  # Five times the published rate.
  tail_c: 0.08  # The hold at the cut-off draws what the faster rate left behind.
  allowance_pct: 1.0  # So its capacity is less sure.
soc_pct: []  # The short test gives the spectrum and the resistance.
