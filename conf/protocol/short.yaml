# The short test alone, for `estimator/soh=rapid` or for a bench that measures only impedance. Its keys are in full.yaml.
name: short
capacity: null  # No capacity test.
soc_pct: []  # No SOC levels.
storage_soc_pct: null  # The module leaves with the charge that it came with.
