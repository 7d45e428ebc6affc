"""Measuring: protocols as data, the step runner, interlocks, excitation and drivers."""
