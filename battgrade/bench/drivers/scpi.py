"""`instrument=scpi`: DC steps on a bidirectional supply, or on a supply and a load, with an optional DAQ."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field, field_validator

from battgrade.bench.channel import Abilities, Channel, Clock, DeviceLimits, Waveform
from battgrade.bench.drivers.daq_channel import DaqChannel
from battgrade.bench.drivers.daq_input import SNAPSHOT_S, require_daqmx, snapshot
from battgrade.bench.drivers.daq_output import attempt_all
from battgrade.bench.drivers.dialect import Dialect, load_dialect
from battgrade.bench.drivers.shared import HardwareSettings, daq_resources
from battgrade.bench.drivers.visa import Instrument, require_visa
from battgrade.bench.drivers.wiring import Wiring, check_sharing
from battgrade.errors import BenchFault, ConfigError
from battgrade.records import ModuleType, Trace
from battgrade.settings import Settings

_PROTECT_OVER_LIMIT = 1.06  # some supplies want the protection level 5 % above the voltage setting
_ERROR_SHARE = 3e-3  # of the largest current


class Connection(Settings):
    """One channel's instruments."""

    supply: str = Field(min_length=1)
    """The supply's VISA address."""
    load: str | None = Field(default=None, min_length=1)
    """The load's VISA address, if the dialect has a load."""
    max_current_a: float = Field(gt=0)
    """The largest current that instruments and cables can carry, either way."""
    current_error_a: float | None = Field(default=None, gt=0)
    """The most that a sound current reading is off by. By default 0.3 % of `max_current_a`."""
    gain_error_pct: float = Field(default=0.2, gt=0)
    """The 90 % bound on the current reading's gain, from the data sheet."""
    daq: Wiring | None = None
    """A DAQ for impedance, cell taps and temperature."""

    @property
    def addresses(self) -> list[str]:
        return [address for address in (self.supply, self.load) if address]


class ScpiSettings(HardwareSettings):
    """A bench of SCPI instruments."""

    driver: Literal["scpi"] = "scpi"
    dialect: str = "keysight_rp7900"
    """keysight_rp7900 (bidirectional), keysight_n5700_n3300 (supply and load), or the path of your own."""
    channels: dict[str, Connection] = {}
    """Each channel's VISA addresses and largest current, by its name. See docs/wiring.md."""
    visa_library: str = ""
    """PyVISA's backend: @py for pyvisa-py. By default an installed VISA, or else pyvisa-py."""
    timeout_s: float = Field(default=2.0, ge=0.01, le=30)
    """The wait for an instrument's answer."""

    @field_validator("channels")
    @classmethod
    def _can_run_together(cls, channels: dict[str, Connection]) -> dict[str, Connection]:
        addresses = [_canonical(address) for each in channels.values() for address in each.addresses]
        if twice := [address for address in addresses if addresses.count(address) > 1]:
            raise ValueError(f"{twice[0]} is named twice. Each channel needs instruments of its own.")
        wirings = {name: each.daq for name, each in channels.items() if each.daq}
        if staged := [name for name, wiring in wirings.items() if wiring.power_stage]:
            raise ValueError(f"channel {staged[0]} has a supply for DC steps. Remove daq.power_stage.")
        check_sharing(wirings, whole_turns=False)
        return channels

    @property
    def wirings(self) -> dict[str, Wiring]:
        return {name: each.daq for name, each in self.channels.items() if each.daq}

    def require_backend(self) -> None:
        require_visa(self.visa_library, [one for each in self.channels.values() for one in each.addresses])
        if self.wirings:
            require_daqmx()

    def resources(self, channel_name: str) -> list[str]:
        """What a run must lock to use this channel. Channels of one run may name the same DAQ."""
        connection = self.channels[channel_name]
        instruments = [f"visa:{_canonical(address)}" for address in connection.addresses]
        return instruments + (daq_resources(connection.daq) if connection.daq else [])

    def make_channels(self, module: ModuleType | None, clock: Clock | None = None) -> list[Channel]:
        """Touches no hardware. Refuses a module that the inputs cannot read."""
        dialect, clock = load_dialect(self.dialect), clock or Clock()
        if not self.channels:
            raise ConfigError(
                "instrument.channels is empty. Give instrument.channels.1.supply=VISA_ADDRESS and "
                "instrument.channels.1.max_current_a, or a file as in docs/wiring.md."
            )
        for name, each in self.channels.items():
            if (each.load is None) != (dialect.load is None):
                cause = "needs a `load` address" if dialect.load else "has no load, so remove `load`"
                raise ConfigError(f"instrument.channels.{name}: the dialect {self.dialect} {cause}.")
            if each.daq and module:
                each.daq.require_fit(f"instrument.channels.{name}.daq", module)
        daqs = self._daq_channels(self.wirings, clock)
        return [ScpiChannel(name, self, dialect, daqs.get(name), clock) for name in self.channels]


class ScpiChannel:
    """Implements Channel. It holds the DAQ only while a waveform plays, so channels can share one."""

    def __init__(
        self, name: str, settings: ScpiSettings, dialect: Dialect, daq: DaqChannel | None, clock: Clock
    ) -> None:
        connection, link = settings.channels[name], (settings.visa_library, settings.timeout_s)
        self.name, self._daq, self._clock, self._watchdog_s = name, daq, clock, settings.watchdog_s
        self._wiring = connection.daq or Wiring()
        self._supply = Instrument("supply", connection.supply, dialect.supply, *link)
        self._load = None
        if connection.load and dialect.load:
            self._load = Instrument("load", connection.load, dialect.load, *link)
        self._instruments = [each for each in (self._supply, self._load) if each]
        self._limits: DeviceLimits | None = None
        self._playing, self._set_a = False, 0.0
        self.abilities = Abilities(
            max_current_a=connection.max_current_a,
            max_ac_current_a=0.0,
            max_rate_hz=0.0,
            cell_taps=len(self._wiring.cells),
            temperature=self._wiring.temperature is not None,
            watchdog=all(each.has_watchdog for each in (dialect.supply, dialect.load) if each),
            block_s=settings.block_s,
            current_error_a=connection.current_error_a or _ERROR_SHARE * connection.max_current_a,
            gain_error_pct=connection.gain_error_pct,
            # An instrument's readings are filtered and rounded, so equal ones are normal.
            noisy=False,
        )
        if daq is not None:
            sweeps = ("max_ac_current_a", "max_rate_hz", "correction")
            self.abilities = replace(self.abilities, **{key: getattr(daq.abilities, key) for key in sweeps})

    def now_s(self) -> float:
        return self._daq.now_s() if self._daq else self._clock.now_s()

    def open(self, limits: DeviceLimits) -> None:
        values = {
            "v_min": limits.v_min,
            "v_max": limits.v_max,
            "v_protect": _PROTECT_OVER_LIMIT * limits.v_max,
            "limit_a": min(limits.current_a, self.abilities.max_current_a * _PROTECT_OVER_LIMIT),
            "watchdog_s": self._watchdog_s,
        }
        self._limits = limits
        # One instrument that is out of reach must not keep the other from being switched off.
        actions: list[Callable[[], None]] = [partial(each.open, values) for each in self._instruments]
        attempt_all([*actions, *([self._daq.off] if self._daq else [])])

    def set_current(self, current_a: float) -> None:
        with self._off_on_failure():
            if not abs(current_a) <= self.abilities.max_current_a:
                raise BenchFault(f"channel {self.name} cannot drive {current_a:g} A.")
            # Off first at every change of direction, so a supply and a load are never on together.
            if current_a * self._set_a <= 0:
                for each in self._instruments:
                    if each.may_be_on:
                        each.rest()
            self._set_a = current_a
            if current_a < 0 and self._load:
                self._load.drive(-current_a, discharging=True)
            elif current_a != 0:
                self._supply.drive(current_a, discharging=current_a < 0)

    def read(self, duration_s: float, period_s: float) -> Trace:
        """A slow instrument gives fewer samples, never a longer block. Taps and temperature are read once."""
        count, start_s, wiring = max(round(duration_s / period_s), 1), self.now_s(), self._wiring
        snapshot_s = start_s + duration_s - SNAPSHOT_S * bool(wiring.monitors)
        rows = []
        with self._off_on_failure():
            for due_s in start_s + np.arange(1, count) * duration_s / count:
                if self.now_s() <= due_s <= snapshot_s:
                    self._wait_until(due_s)
                    rows.append(self._sample())
            self._wait_until(snapshot_s)
            monitors = snapshot(wiring.monitors, wiring.dc_rate_hz)
            rows.append(self._sample())
            self._check_status()
        time_s, current_a, voltage_v = np.transpose(rows)
        held = np.repeat(monitors[:, None], len(rows), axis=1)
        return Trace(time_s, current_a, voltage_v, *wiring.split_monitors(held))

    def play(self, waveform: Waveform) -> Iterator[Trace]:
        if self._daq is None or self._limits is None:
            raise BenchFault(f"channel {self.name} has no open DAQ for impedance.")
        self.set_current(0.0)
        self._playing = True
        try:
            self._daq.open(self._limits)
            yield from self._daq.play(waveform)
        finally:
            self._playing = False
            self._daq.close()

    def off(self) -> None:
        # What carries current goes first, since an instrument that is out of reach takes seconds to give up on.
        actions = [each.off for each in sorted(self._instruments, key=lambda each: not each.may_be_on)]
        if self._daq is not None:
            actions.insert(0 if self._playing else len(actions), self._daq.off)
        attempt_all(actions)

    def close(self) -> None:
        try:
            self.off()
        finally:
            self._limits = None
            for each in self._instruments:
                each.disconnect()

    def _wait_until(self, due_s: float) -> None:
        while (left_s := due_s - self.now_s()) > self.abilities.block_s * 1.001:
            self._clock.sleep(self.abilities.block_s)
            self._check_status()
        self._clock.sleep(left_s)

    def _check_status(self) -> None:
        for each in self._instruments:
            each.check_status()

    def _sample(self) -> tuple[float, float, float]:
        """Both currents are always read, so that an instrument that is wrongly on shows."""
        before_s = self.now_s()
        current_a = self._supply.current_a() - (self._load.current_a() if self._load else 0.0)
        # A one-way supply sits behind a diode, and only the load sees the module.
        voltage_v = (self._load or self._supply).voltage_v()
        return (before_s + self.now_s()) / 2, current_a, voltage_v

    @contextmanager
    def _off_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            for each in self._instruments:
                if each.may_be_on:
                    with suppress(BenchFault):
                        each.off()
            raise


def _canonical(address: str) -> str:
    """VISA ignores case, and a board number of 0 may be left out."""
    interface, separator, rest = address.strip().upper().partition("::")
    return (interface + "0" * interface.isalpha() + separator + rest).removesuffix("::INSTR")
