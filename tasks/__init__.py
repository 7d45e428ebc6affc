"""Prefect tasks: a library call each, with its retry rule."""
