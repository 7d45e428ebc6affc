"""Charge and discharge curves over rate, temperature and cycles."""
