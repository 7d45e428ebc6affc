"""Writes that happen while current flows. A slow disk must not hold up the loop that guards it."""

from __future__ import annotations

import threading
from collections.abc import Callable


class Background:
    """Runs one job at a time on a thread of its own. A job that is still waiting gives way to a newer one."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._next: Callable[[], None] | None = None
        self._busy = False
        self._error: Exception | None = None

    def submit(self, job: Callable[[], None]) -> None:
        """Never waits. Raises what an earlier job raised."""
        with self._changed:
            error, self._error = self._error, None
            if error is not None:
                raise error
            self._next = job
            if not self._busy:
                self._busy = True
                threading.Thread(target=self._work, daemon=True).start()

    def drain(self) -> None:
        """Wait for all jobs, before a write that must come after them and that replaces theirs."""
        with self._changed:
            self._changed.wait_for(lambda: not self._busy)
            self._error = None

    def _work(self) -> None:
        while job := self._take():
            try:
                job()
            except Exception as error:
                self._error = error

    def _take(self) -> Callable[[], None] | None:
        with self._changed:
            job, self._next = self._next, None
            self._busy = job is not None
            self._changed.notify_all()
            return job
