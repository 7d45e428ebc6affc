"""Estimates of SOC, SOH and remaining life."""
