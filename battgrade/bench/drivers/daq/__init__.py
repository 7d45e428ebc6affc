"""National Instruments DAQ devices."""
