"""Running one task over many chunks of modules, on threads or on Dask."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from battgrade.errors import Stopped
from battgrade.flows.server import LOOPBACK
from battgrade.pipeline.config import AnalysisSettings
from battgrade.pipeline.stopping import Stop

_Item = TypeVar("_Item")
_SMALLEST_CHUNK, _LARGEST_CHUNK = 12, 100
_MOST_WORKERS = 4
_AHEAD_ON_A_CLUSTER = 256


class FanOut:
    """Runs a task on each chunk of a lot, a few at a time, so that a stop need not wait for the rest."""

    def __init__(self, runner: TaskRunner[Any], module_ids: Sequence[str], ahead: int, stop: Stop) -> None:
        self._runner, self._ids, self._ahead, self._stop = runner, module_ids, ahead, stop
        # Quoting spares Prefect a walk through each argument, but Dask's workers would get the quotes too.
        self._wrap: Callable[[Any], Any] = (
            quote if isinstance(runner, ThreadPoolTaskRunner) else lambda value: value
        )

    def run(
        self,
        task: Any,
        verb: str,
        modules: Sequence[Any],
        progress: Callable[[float], None] = lambda share: None,
        **shared: Any,
    ) -> list[Any]:
        """`modules` has an item for each id. Each task gets its chunk of them, `shared`, and a title."""
        chunks, results = list(self._chunks(modules)), []
        futures: list[Any] = []
        for index in range(len(chunks)):
            for span, chunk in chunks[len(futures) : index + self._ahead]:
                arguments = {name: self._wrap(value) for name, value in (shared | {"modules": chunk}).items()}
                futures.append(self._runner.submit(task, arguments | {"title": f"{verb} {span}"}))
            results.append(futures[index].result())
            futures[index] = None
            if self._stop.event.is_set():
                raise Stopped("the run was stopped")
            progress(len(results) / len(chunks))
        return results

    def _chunks(self, items: Sequence[_Item]) -> Iterator[tuple[str, Sequence[_Item]]]:
        size = min(_LARGEST_CHUNK, max(_SMALLEST_CHUNK, -(-len(self._ids) // _MOST_WORKERS)))
        for first in range(0, max(len(self._ids), 1), size):
            own = self._ids[first : first + size]
            yield " to ".join(dict.fromkeys([*own[:1], *own[-1:]])), items[first : first + size]


@contextmanager
def fanning_out(settings: AnalysisSettings, module_ids: Sequence[str], stop: Stop) -> Iterator[FanOut]:
    workers = settings.workers or min(os.cpu_count() or 1, _MOST_WORKERS)
    with _task_runner(settings, workers) as runner:
        yield FanOut(runner, module_ids, _AHEAD_ON_A_CLUSTER if settings.address else 2 * workers, stop)


def _task_runner(settings: AnalysisSettings, workers: int) -> TaskRunner[Any]:
    if settings.engine == "threads":
        return ThreadPoolTaskRunner(max_workers=workers)
    from prefect_dask import DaskTaskRunner

    if settings.address:
        return DaskTaskRunner(address=settings.address)
    local = {"n_workers": workers, "threads_per_worker": 1, "host": LOOPBACK, "dashboard_address": None}
    quiet = {"silence_logs": logging.ERROR, "env": {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}}
    return DaskTaskRunner(cluster_kwargs=local | quiet)
