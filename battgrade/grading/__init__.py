"""Grade rules and pack matching."""
