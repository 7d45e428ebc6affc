"""A simulated lot on a simulated instrument, with a virtual clock."""
