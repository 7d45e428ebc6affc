"""The regression behind a calibration."""
