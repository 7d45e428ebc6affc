"""Prefect tasks: a pipeline call each, with its retry rule.

Prefect reads its environment when it is imported, so that is set here first.
"""

import os

os.environ.update(
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    DO_NOT_TRACK="1",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
)
# A busy SQLite database needs some retries. With Prefect's five, a run whose server has gone stalls for minutes.
os.environ.setdefault("PREFECT_CLIENT_MAX_RETRIES", "2")
# Its sign-up box would cover Cancel.
os.environ.setdefault("PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT", "false")
