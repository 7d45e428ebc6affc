"""The command line and the Prefect flows: order and fan-out, no arithmetic."""
