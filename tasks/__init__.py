"""Prefect tasks: a library call each, with its retry rule.

Prefect reads its environment when it is imported, so that is set here first.
"""

import os

os.environ.update(
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    DO_NOT_TRACK="1",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
)
# With retries, a run whose server has gone would stall for five minutes at its end.
os.environ.setdefault("PREFECT_CLIENT_MAX_RETRIES", "0")
