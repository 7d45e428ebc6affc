"""A measurement as a Prefect task."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from battgrade.errors import BenchFault


def _worth_a_retry(task: Any, task_run: Any, state: State) -> bool:
    """Only a failed instrument is. A trip, a stop and a full disk are final."""
    return isinstance(state.data, BenchFault)


# No timeout: Prefect's would leave the source on and start a retry beside it. The interlocks bound each step.
@task(task_run_name="{title}", cache_policy=NO_CACHE, persist_result=False, retry_condition_fn=_worth_a_retry)
def measure(title: str, step: Callable[[], None]) -> None:
    """One measurement of one module. It saves itself, and starts from a defined state each time."""
    step()
