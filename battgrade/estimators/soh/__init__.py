"""SOH from a short test: a calibration, and all that it learns."""
