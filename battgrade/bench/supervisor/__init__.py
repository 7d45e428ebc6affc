"""A second process that switches the sources off if the run cannot."""
