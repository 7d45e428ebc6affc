method: impedance
