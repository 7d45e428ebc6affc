"""The simulated instrument's settings."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from battgrade.bench.simulator.channel import Fault, Noise, SimulatedChannel
from battgrade.bench.simulator.lot import LotSettings
from battgrade.records import ModuleType
from battgrade.settings import IN_YAML, Settings


class SimulatedSettings(Settings):
    """`instrument=simulated`."""

    defaults_in = ("instrument/simulated",)
    driver: Literal["simulated"] = "simulated"
    channels: int = Field(default=IN_YAML, ge=1, le=64)
    sources: int | None = Field(default=IN_YAML, ge=1)
    speed: float | None = Field(default=IN_YAML, gt=0)
    lot: LotSettings = IN_YAML
    noise: Noise = IN_YAML
    faults: list[Fault] = IN_YAML

    def make_channels(self, module: ModuleType, seed: int = 0) -> list[SimulatedChannel]:
        names = (str(number) for number in range(1, self.channels + 1))
        channels = [SimulatedChannel(name, module, self.noise, self.speed, seed) for name in names]
        if self.sources is not None and self.sources < self.channels:
            for channel in channels:
                channel.sources = tuple(str(number) for number in range(1, self.sources + 1))
        return channels
