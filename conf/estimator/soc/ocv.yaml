# Read each voltage, less the modelled polarisation, on the OCV curve.
method: ocv
