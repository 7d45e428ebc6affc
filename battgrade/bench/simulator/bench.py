"""The simulated instrument's settings."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from battgrade.bench.simulator.channel import Fault, Noise, SimulatedChannel
from battgrade.bench.simulator.lot import LotSettings
from battgrade.records import ModuleType
from battgrade.settings import Settings


class SimulatedSettings(Settings):
    """`instrument=simulated`."""

    driver: Literal["simulated"] = "simulated"
    channels: int = Field(default=4, ge=1, le=64)
    """The bench's channels: a number for the simulator, and their wiring for a real bench."""
    speed: float | None = Field(default=None, gt=0)
    """Simulated seconds per real second; unlimited by default."""
    lot: LotSettings = LotSettings()
    noise: Noise = Noise()
    faults: list[Fault] = []
    """Faults to rehearse, each as {module, after_s, kind, times}."""

    def make_channels(self, module: ModuleType, seed: int = 0) -> list[SimulatedChannel]:
        names = (str(number) for number in range(1, self.channels + 1))
        return [SimulatedChannel(name, module, self.noise, self.speed, seed) for name in names]
