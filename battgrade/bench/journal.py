"""Keeps a module's record current while it is measured, so that a killed run can go on."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from battgrade.bench.background import Background
from battgrade.bench.loading.identity import Expectation
from battgrade.records import ModuleType, Trace
from battgrade.store.modules import ModuleFolder, ModuleRecord


class Journal:
    """Follows the blocks of samples, and saves where the module's resting voltage would be."""

    def __init__(
        self,
        folder: ModuleFolder,
        record: ModuleRecord,
        module: ModuleType,
        driver_state: Callable[[], dict[str, Any] | None],
        every_s: float,
    ) -> None:
        self.folder, self.record = folder, record
        self._driver_state, self._every_s = driver_state, every_s
        if not record.measurements:
            record.state.expected_v = None  # whatever was read before the intake may have been another module
        self._expectation = Expectation(module, record.state.expected_v)
        self._background, self._saved_at = Background(), time.monotonic()
        self._start_s = 0.0

    def begin(self, now_s: float) -> None:
        self._start_s = now_s

    def follow(self, block: Trace, set_a: float) -> None:
        """Current may be flowing, so this never waits for the disk."""
        self._expectation.follow(block, set_a, self.record.state.probe_ohm)
        self.record.state.unfinished_s = float(block.time_s[-1]) - self._start_s
        if time.monotonic() - self._saved_at >= self._every_s:
            self._background.submit(partial(self.folder.save, self._current().model_copy(deep=True)))

    def save(self) -> None:
        """Only while the source is off."""
        self._background.drain()
        self.folder.save(self._current())

    def _current(self) -> ModuleRecord:
        state, self._saved_at = self.record.state, time.monotonic()
        state.expected_v, state.driver = self._expectation.window_v, self._driver_state()
        return self.record
