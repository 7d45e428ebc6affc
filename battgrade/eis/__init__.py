"""Impedance: circuits, fitting, validity and relaxation times."""
