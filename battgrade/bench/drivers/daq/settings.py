"""`instrument=nidaq`: channels on National Instruments DAQ devices."""

from __future__ import annotations

from collections import Counter
from typing import Literal

from pydantic import field_validator

from battgrade.bench.channel import Channel, Clock
from battgrade.bench.drivers.daq.inputs import require_daqmx
from battgrade.bench.drivers.daq.wiring import Wiring, check_sharing
from battgrade.bench.drivers.hardware import HardwareSettings, daq_resources
from battgrade.errors import ConfigError
from battgrade.records import ModuleType


class NidaqSettings(HardwareSettings):
    """A bench of DAQ devices."""

    defaults_in = ("instrument/nidaq",)
    driver: Literal["nidaq"] = "nidaq"
    channels: dict[str, Wiring] = {}
    """Each channel's lines, gains and ranges, by its name. See docs/wiring.md."""

    @field_validator("channels")
    @classmethod
    def _can_run_together(cls, channels: dict[str, Wiring]) -> dict[str, Wiring]:
        for name, wiring in channels.items():
            if not wiring.outputs:
                raise ValueError(f"channel {name} needs a `source`, a `power_stage` or both.")
        check_sharing(channels, whole_turns=True)
        return channels

    @property
    def wirings(self) -> dict[str, Wiring]:
        return self.channels

    def require_backend(self) -> None:
        require_daqmx()
        self.require_devices()

    def resources(self, channel_name: str) -> list[str]:
        """What a run must lock to use this channel. Channels of one run may name the same things."""
        return daq_resources(self.channels[channel_name])

    def make_channels(self, module: ModuleType | None, clock: Clock | None = None) -> list[Channel]:
        """Changes nothing on any device. Refuses a module that the inputs cannot read."""
        if not self.channels:
            raise ConfigError("instrument.channels is empty. Describe the bench as in docs/wiring.md.")
        if module is not None:
            for name, wiring in self.channels.items():
                wiring.require_fit(f"instrument.channels.{name}", module)
        made = self.daq_channels(clock or Clock())
        devices = Counter(wiring.chassis.lower() for wiring in self.channels.values())
        spelt = {wiring.chassis.lower(): wiring.chassis for wiring in self.channels.values()}
        for name, wiring in self.channels.items():
            if devices[wiring.chassis.lower()] > 1:
                made[name].sources = (spelt[wiring.chassis.lower()],)
        return [made[name] for name in self.channels]
