# The short test alone, for `estimator/soh=rapid` or for a bench that measures only impedance.
name: short
capacity: null
soc_pct: []
storage_soc_pct: null
