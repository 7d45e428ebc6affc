"""Which module is on which channel."""
