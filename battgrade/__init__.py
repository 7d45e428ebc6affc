"""Grade retired battery modules for a second life."""
