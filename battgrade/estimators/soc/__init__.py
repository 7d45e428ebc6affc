"""SOC from a log or from a spectrum."""
