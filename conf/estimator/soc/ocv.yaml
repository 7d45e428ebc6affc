# Read each voltage, less the modelled polarisation, on the OCV curve. It has no settings.
method: ocv
