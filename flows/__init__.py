"""The command line and the Prefect flows: order and fan-out, no arithmetic."""

import battgrade.tasks  # noqa: F401  (turns Prefect's telemetry off before anything imports it)
