# Solve a cubic in R_ct or τ for the SOC. The cubic is in the calibration, and its settings are in calibrate.yaml.
method: impedance
