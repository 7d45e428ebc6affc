"""Matching graded modules into packs."""
