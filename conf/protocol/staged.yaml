# The short test for every module, and a fast capacity test for those that it cannot decide.
name: staged
staged: true
capacity:
  rest: {duration_s: 300, settle_mv: 35}
  discharge_c: 1.0
  tail_c: 0.08
  allowance_pct: 1.0
soc_pct: []
