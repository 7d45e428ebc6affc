"""Impedance sweeps: the excitation, the lock-in and their correction."""
