"""Deals a simulated lot out to the channels, in an order that no thread can change."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from battgrade.bench.loading.loader import is_pending
from battgrade.bench.safety.guard import Guard
from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.bench.simulator.channel import SimulatedChannel
from battgrade.bench.simulator.lot import make_module, module_ids
from battgrade.records import ModuleType
from battgrade.store.modules import ModuleFolder, ModuleRecord


class SimulatedLoader:
    checkpoint_s = 0.25

    def __init__(
        self,
        run: Path,
        settings: SimulatedSettings,
        module: ModuleType,
        channels: Sequence[SimulatedChannel],
        seed: int,
        size: int,
    ) -> None:
        self._run, self._settings, self._module, self._seed = run, settings, module, seed
        self._channels = {channel.name: channel for channel in channels}
        lot = list(enumerate(module_ids(size)))
        self._queues = {
            channel.name: iter(lot[first :: len(channels)]) for first, channel in enumerate(channels)
        }

    def next_module(self, guard: Guard) -> str | None:
        channel = self._channels[guard.channel.name]
        for index, module_id in self._queues[channel.name]:
            if is_pending(self._run, module_id):
                folder = ModuleFolder(self._run, module_id)
                battery = make_module(self._module, self._settings.lot, self._seed, index).battery
                faults = [fault for fault in self._settings.faults if fault.module == module_id]
                state = folder.record().state.driver if folder.exists() else None
                channel.connect(battery, (self._seed, index), faults, state)
                return module_id
        return None

    def finished(self, channel: str, record: ModuleRecord, doubted: bool) -> None:
        """A simulated channel needs nobody to look at it."""

    def driver_state(self, channel: str) -> dict[str, Any]:
        return self._channels[channel].state()
