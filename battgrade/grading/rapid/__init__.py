"""Grades from short tests, and the staged protocol's choice of who needs more."""
