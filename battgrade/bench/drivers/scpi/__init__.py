"""Supplies and loads that speak SCPI."""
