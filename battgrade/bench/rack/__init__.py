"""Many modules on few sources: who gets a source when, and what fits into the night."""
