"""The Prefect flows, and what they need of the server."""

import battgrade.tasks  # noqa: F401  (turns Prefect's telemetry off before anything imports it)
