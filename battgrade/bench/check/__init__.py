"""The self-test of a bench."""
