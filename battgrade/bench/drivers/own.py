"""`instrument._target_`: a bench whose channels are a user's own class. They get the interlocks like any other."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from battgrade.bench.channel import Abilities, Channel, Clock, DeviceLimits, Waveform
from battgrade.bench.drivers.hardware import HardwareSettings
from battgrade.errors import BenchFault, ConfigError, Trip
from battgrade.records import ModuleType, Trace
from battgrade.targets import Pluggable, described


class OwnBenchSettings(Pluggable, HardwareSettings):
    """The class is made once for each channel, from the shared keys and that channel's own."""

    defaults_in = ("instrument/scpi",)
    driver: Literal["own"] = "own"
    channels: dict[str, dict[str, Any] | None] = {"1": None}
    """Each channel's own arguments, such as its address, by its name."""

    def require_backend(self) -> None:
        if self.correction is not None:
            raise ConfigError(
                "instrument.correction is for a DAQ. A driver of your own gives Abilities.correction."
            )

    def resources(self, channel_name: str) -> list[str]:
        """Channels are told apart by their arguments, since those are all that names an instrument."""
        arguments = sorted((self.arguments | (self.channels[channel_name] or {})).items())
        return [f"{self.target}({', '.join(f'{key}={value}' for key, value in arguments)})"]

    def make_channels(self, module: ModuleType | None, clock: Clock | None = None) -> list[Channel]:
        if not self.target or not self.channels:
            raise ConfigError(
                "A bench of your own needs instrument._target_ and a channel. See docs/plugins.md."
            )
        named = [self.resources(name)[0] for name in self.channels]
        if len(set(named)) < len(named):
            raise ConfigError(
                "instrument.channels: two channels have the same keys. Each needs its own instrument."
            )
        methods = ("open", "set_current", "read", "off")
        return [
            _Checked(name, self.make("instrument", methods, **(own or {})), self)
            for name, own in self.channels.items()
        ]


class _Checked(Channel):
    """Whatever the driver raises is a fault of the bench, and what it reads must be what it promised."""

    def __init__(self, name: str, driver: Channel, bench: OwnBenchSettings) -> None:
        if not isinstance(driver, Channel) or not isinstance(getattr(driver, "abilities", None), Abilities):
            raise ConfigError(
                f"instrument._target_={bench.target} must derive from battgrade.plugins.Channel, and set `abilities`."
            )
        self.name = driver.name = name
        self._driver, self._target, self._is_new = driver, bench.target, True
        self.abilities = replace(driver.abilities, block_s=min(driver.abilities.block_s, bench.block_s))

    def now_s(self) -> float:
        return self._driver.now_s()

    def open(self, limits: DeviceLimits) -> None:
        if (
            self._is_new
        ):  # the supervisor will call it in this way, so a driver that cannot must get no current
            with self._faults("off() before open()"):
                self._driver.off()
            self._is_new = False
        with self._faults("open()"):
            self._driver.open(limits)

    def set_current(self, current_a: float) -> None:
        with self._faults("set_current()"):
            self._driver.set_current(current_a)

    def read(self, duration_s: float, period_s: float) -> Trace:
        with self._faults("read()"):
            return self._as_promised(self._driver.read(duration_s, period_s))

    def play(self, waveform: Waveform) -> Iterator[Trace]:
        with self._faults("play()"):
            yield from self._driver.play(waveform)

    def off(self) -> None:
        with self._faults("off()"):
            self._driver.off()

    def close(self) -> None:
        with self._faults("close()"):
            self._driver.close()

    def _as_promised(self, block: Trace) -> Trace:
        """The interlocks skip what a block lacks, so a reading that was promised must be there."""
        rows, taps = len(block), self.abilities.cell_taps
        shapes = {"time_s": (rows,), "current_a": (rows,), "voltage_v": (rows,)}
        shapes |= {"temperature_c": (rows,)} if self.abilities.temperature else {}
        arrays = {name: np.asarray(getattr(block, name), float) for name in shapes}
        arrays |= {"cell_v": np.asarray(block.cell_v, float)} if taps else {}
        for name, values in arrays.items():
            if not rows or values.shape != shapes.get(name, (rows, taps)):
                raise ValueError(f"{name} is missing, or has not the size that `abilities` promises")
        if not abs(arrays["time_s"][-1] - self.now_s()) < 10:
            raise ValueError("time_s is not on the clock of now_s()")
        return Trace(**arrays)

    @contextmanager
    def _faults(self, call: str) -> Iterator[None]:
        try:
            yield
        except (BenchFault, Trip):
            raise
        except Exception as error:
            raise BenchFault(f"{self._target} failed in {call}: {described(error)}.") from error
