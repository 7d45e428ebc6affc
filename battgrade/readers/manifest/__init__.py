"""A lot's manifest."""
