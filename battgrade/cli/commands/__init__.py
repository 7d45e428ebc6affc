"""One module per command, each with a `Config` schema and a `run` function."""
