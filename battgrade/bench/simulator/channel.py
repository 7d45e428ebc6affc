"""A simulated channel: a virtual clock, an imperfect source and imperfect readings. It hands over samples only."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import Field

from battgrade.bench.channel import Abilities, Channel, DeviceLimits, Waveform
from battgrade.bench.simulator.battery import Battery
from battgrade.errors import BenchFault
from battgrade.records import Floats, ModuleType, Trace
from battgrade.settings import IN_YAML, Settings

_FULL_SCALE_C = 4.0
_GAIN_SPREAD = 5e-4
_LONGEST_BLOCK_S = 300.0


class Noise(Settings):
    """The simulated instrument's flaws."""

    defaults_in = ("instrument/simulated:noise",)
    bits: int = Field(default=IN_YAML, ge=8, le=32)
    noise_lsb: float = Field(default=IN_YAML, ge=0)
    hum_uv: float = Field(default=IN_YAML, ge=0)
    mains_hz: float = Field(default=IN_YAML, gt=0)
    drift_uv: float = Field(default=IN_YAML, ge=0)


class Fault(Settings):
    """A fault to rehearse."""

    module: str
    after_s: float = Field(default=600, ge=0)
    """It strikes once the module has been on the bench this long."""
    kind: Literal["timeout", "stuck", "open_sense"] = "timeout"
    times: int | None = Field(default=1, ge=1)
    """How many attempts it breaks; null for all."""


class SimulatedChannel(Channel):
    """Measures whichever battery was last connected."""

    def __init__(self, name: str, module: ModuleType, noise: Noise, speed: float | None, seed: int) -> None:
        self.name, self._noise, self._speed = name, noise, speed
        full_scale_a = _FULL_SCALE_C * module.rated_ah
        self._step_a = 2 * full_scale_a / 2**noise.bits
        self._step_v, self._step_cell_v = (1.2 * v / 2**noise.bits for v in (module.v_max, module.cell_v_max))
        self.abilities = Abilities(
            max_current_a=full_scale_a,
            max_ac_current_a=module.rated_ah / 2,
            max_rate_hz=1e6,
            cell_taps=module.series,
            temperature=True,
            watchdog=True,
            block_s=_LONGEST_BLOCK_S if speed is None else min(_LONGEST_BLOCK_S, 0.25 * speed),
            current_error_a=(2 + 5 * noise.noise_lsb) * self._step_a,
            gain_error_pct=100 * 1.645 * _GAIN_SPREAD,
            noisy=noise.noise_lsb >= 0.8,
        )
        flaws = np.random.default_rng([seed, *name.encode()]).normal(size=3)
        self._sense_gain, self._source_gain = 1 + _GAIN_SPREAD * flaws[:2]
        self._offset_a = 0.2 * self._step_a * flaws[2]
        self._battery: Battery | None = None
        self._faults: list[Fault] = []
        self._seed: tuple[int, ...] = (seed,)
        self._rng = np.random.default_rng(seed)
        self._now_s, self._opened, self._struck = 0.0, 0, 0
        self._elapsed_s = 0.0
        self.current_a = 0.0

    def connect(
        self,
        battery: Battery,
        seed: tuple[int, ...],
        faults: list[Fault],
        state: dict[str, Any] | None = None,
    ) -> None:
        """Put a module on the channel: a fresh one, or one in the `state` that an earlier run left."""
        self._battery, self._seed, self._faults = battery, seed, faults
        self._now_s, self._opened, self._struck = 0.0, 0, 0
        if state is not None:
            battery.restore(state["battery"])
            self._now_s, self._opened, self._struck = state["now_s"], state["opened"], state["struck"]
            battery.hold(0.0, np.array([60.0]))

    def state(self) -> dict[str, Any]:
        battery = self._connected().state()
        return {"battery": battery, "now_s": self._now_s, "opened": self._opened, "struck": self._struck}

    def now_s(self) -> float:
        return self._now_s

    def elapsed_s(self) -> float:
        return self._elapsed_s

    def idle(self, duration_s: float) -> None:
        """At once, whatever the speed: the wait for a source has already taken its real time."""
        self._connected().hold(0.0, np.array([duration_s]))
        self._now_s += duration_s
        self._elapsed_s += duration_s

    def open(self, limits: DeviceLimits) -> None:
        self.current_a = 0.0
        self._opened += 1
        self._rng = np.random.default_rng([*self._seed, self._opened])

    def set_current(self, current_a: float) -> None:
        if not abs(current_a) <= self.abilities.max_current_a:
            raise BenchFault(f"channel {self.name} cannot drive {current_a:g} A.")
        self.current_a = current_a

    def read(self, duration_s: float, period_s: float) -> Trace:
        count = max(1, round(duration_s / period_s))
        times_s = np.arange(1, count + 1, dtype=float) * (duration_s / count)
        exact = self._connected().hold(self._source_gain * self.current_a, times_s)
        # A DC reading is the mean of many conversions over whole mains cycles.
        return self._measure(exact, hum_v=0.0, averaged=16)

    def play(self, waveform: Waveform) -> Iterator[Trace]:
        total = len(waveform.cycle_a) * waveform.repeats
        size = max(1, min(int(self.abilities.block_s * waveform.rate_hz), 20_000))
        cycle_a = self._source_gain * waveform.cycle_a
        self.current_a = float(np.abs(cycle_a).max())
        try:
            for start in range(0, total, size):
                exact = self._connected().periodic(cycle_a, waveform.rate_hz, start, min(size, total - start))
                phase = 2 * np.pi * self._noise.mains_hz * (self._now_s + exact.time_s)
                yield self._measure(exact, 1e-6 * self._noise.hum_uv * np.sin(phase), averaged=1)
        finally:
            self.current_a = 0.0

    def off(self) -> None:
        self.current_a = 0.0

    def _connected(self) -> Battery:
        if self._battery is None:
            raise BenchFault(f"no module is connected to channel {self.name}.")
        return self._battery

    def _measure(self, exact: Trace, hum_v: Floats | float, averaged: int) -> Trace:
        assert exact.cell_v is not None and exact.temperature_c is not None
        time_s = self._now_s + exact.time_s
        self._now_s = float(time_s[-1])
        self._elapsed_s += float(exact.time_s[-1])
        if self._speed is not None:
            time.sleep(exact.time_s[-1] / self._speed)
        drift_v = 1e-6 * self._noise.drift_uv * math.sin(self._now_s / 3000 + self._seed[-1])
        flicker = self._noise.noise_lsb * self._rng.standard_normal((len(exact), 3 + exact.cell_v.shape[1]))
        fine = math.sqrt(averaged)

        def convert(values: Floats, step: float, noise: Floats) -> Floats:
            return np.rint(values * (fine / step) + noise) * (step / fine)

        measured = Trace(
            time_s,
            convert(self._sense_gain * exact.current_a + self._offset_a, self._step_a, flicker[:, 0]),
            convert(exact.voltage_v + hum_v + drift_v, self._step_v, flicker[:, 1]),
            convert(exact.temperature_c, 0.05, flicker[:, 2]),
            convert(exact.cell_v, self._step_cell_v, flicker[:, 3:]),
        )
        return self._spoil(measured) if self._faults else measured

    def _spoil(self, block: Trace) -> Trace:
        passed = 0
        for fault in self._faults:
            passed += fault.times or 10**9
            if self._struck >= passed:
                continue
            if self._now_s < fault.after_s:
                break
            if fault.kind == "timeout":
                self._struck += 1
                raise BenchFault(f"channel {self.name} did not answer in time (a simulated fault).")
            block.voltage_v[:] = np.nan if fault.kind == "open_sense" else round(block.voltage_v[0], 0)
            break
        return block
