"""Keeps a module's record current while it is measured, so that a killed run can go on."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from battgrade.records import ModuleType, Trace
from battgrade.store.modules import ModuleFolder, ModuleRecord

# All per cell. A rested voltage is known to within the first; near either limit it rebounds by up to the others.
_TOLERANCE_V, _NEAR_LIMIT_V, _REBOUND_V, _LATE_REBOUND_V = 0.02, 0.4, 0.8, 0.15
_RELAXED_S = 600.0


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
        self._module, self._driver_state, self._every_s = module, driver_state, every_s
        self._saved_at = time.monotonic()
        self._start_s = self._now_s = self._load_end_s = self._load_a = 0.0
        self._voltage_v: float | None = None

    def begin(self, now_s: float) -> None:
        self._start_s = self._now_s = now_s

    def follow(self, block: Trace, set_a: float) -> None:
        self._voltage_v, self._now_s = float(block.voltage_v[-1]), float(block.time_s[-1])
        self.record.state.unfinished_s = self._now_s - self._start_s
        if set_a:
            self._load_a, self._load_end_s = set_a, self._now_s
        if time.monotonic() - self._saved_at >= self._every_s:
            self.save()

    def save(self) -> None:
        state = self.record.state
        if self._voltage_v is not None:
            state.expected_v = self._expected_v(self._voltage_v)
        state.driver = self._driver_state()
        self.folder.save(self.record)
        self._saved_at = time.monotonic()

    def _expected_v(self, voltage_v: float) -> tuple[float, float]:
        module, load_a = self._module, self._load_a
        cell_v = voltage_v / module.series
        near_limit = module.cell_v_max - cell_v if load_a > 0 else cell_v - module.cell_v_min
        if self._now_s - self._load_end_s > _RELAXED_S:
            rebound_v = _LATE_REBOUND_V if near_limit < _NEAR_LIMIT_V else _TOLERANCE_V
        else:
            rebound_v = 3 * abs(load_a) * (self.record.state.probe_ohm or 0.0) + _TOLERANCE_V
            rebound_v += _REBOUND_V if near_limit < _NEAR_LIMIT_V else 0.0
        low_v = cell_v - _TOLERANCE_V - rebound_v * (load_a > 0)
        high_v = cell_v + _TOLERANCE_V + rebound_v * (load_a < 0)
        return low_v * module.series, high_v * module.series
