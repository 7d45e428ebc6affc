"""The retry rule that the stages of the analysis share."""

from __future__ import annotations

from typing import Any

from prefect.cache_policies import NO_CACHE
from prefect.states import State


def _may_pass(task: Any, task_run: Any, state: State) -> bool:
    """A network drive or a virus scanner can hold a file for a moment. Nothing else differs the second time."""
    return isinstance(state.data, OSError)


ON_A_BUSY_FILE: dict[str, Any] = {
    "retries": 2,
    "retry_delay_seconds": 1,
    "retry_condition_fn": _may_pass,
    "cache_policy": NO_CACHE,
    "persist_result": False,
}
