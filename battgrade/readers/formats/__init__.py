"""Instruments' tables and files as traces and spectra."""
