"""What a driver must offer for one channel. Drivers are thin: steps and interlocks live above them."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from battgrade.records import Floats, Spectrum, Trace


@dataclass(frozen=True)
class Abilities:
    """What a channel can do, known from its config alone."""

    max_current_a: float
    """The largest DC current either way; 0 where the channel runs no DC steps."""
    max_ac_current_a: float
    """The largest peak of a waveform; 0 where the channel measures no impedance."""
    max_rate_hz: float
    """The highest sample rate of a waveform."""
    cell_taps: int
    temperature: bool
    watchdog: bool
    """Whether the device switches off by itself when this process stops talking to it."""
    block_s: float
    """The longest that one `read`, or one block of `play`, may last. The interlocks run between blocks."""
    current_error_a: float
    """The most that a sound current reading is off by, offset and noise together."""
    gain_error_pct: float
    """The 90 % bound on the current reading's gain, which bounds a measured capacity."""
    noisy: bool = True
    """Whether sound readings always flicker, so that equal ones mean a stuck input."""
    correction: Spectrum | None = None
    """Complex factors from `battgrade check`, by which a sweep multiplies each impedance."""


@dataclass(frozen=True)
class DeviceLimits:
    """Limits for the device to enforce by itself, as far as it can."""

    v_min: float
    v_max: float
    current_a: float


@dataclass(frozen=True, eq=False)
class Waveform:
    """A periodic current: one cycle of samples, played `repeats` times."""

    cycle_a: Floats
    rate_hz: float
    repeats: int


class Clock:
    """Real time. Tests hand drivers a virtual one."""

    def now_s(self) -> float:
        """It runs on while the computer sleeps, as a source does. The usual clock would stand still."""
        if sys.platform == "linux":
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        if sys.platform == "darwin":
            return time.clock_gettime(time.CLOCK_MONOTONIC)
        return time.monotonic()

    def sleep(self, duration_s: float) -> None:
        time.sleep(max(duration_s, 0.0))


class Channel(Protocol):
    """One place on the bench. Making one touches no hardware; any failure of the device is a BenchFault.

    Samples come as a Trace in the module's own units, on the clock of `now_s`. A tap or temperature that is
    past its input's range reads as +inf or -inf. A protection of the device that has acted is a Trip.
    """

    name: str
    abilities: Abilities

    def now_s(self) -> float:
        """Bench time, which never runs backwards, not even over `close` and `open`."""

    def open(self, limits: DeviceLimits) -> None:
        """Connect afresh with the source off, and arm the device's own limits and watchdog.

        A protection that was found latched is raised as a Trip, and the channel is then open all the same.
        """

    def set_current(self, current_a: float) -> None:
        """Hold this current until told otherwise. A value out of range is refused, never clamped."""

    def read(self, duration_s: float, period_s: float) -> Trace:
        """Sample for `duration_s`, about every `period_s` and at least once. Feeds the watchdog."""

    def play(self, waveform: Waveform) -> Iterator[Trace]:
        """Drive the waveform, and yield one sample for each sample played, in blocks.

        Time stamps follow the rate that the device really used. Current and voltage are aligned in time.
        However the iteration ends, the current is then zero.
        """

    def off(self) -> None:
        """Switch the source off now, reconnecting if need be. Safe at any time and from any thread.

        An open channel stays open, so that the current can be read afterwards.
        """

    def close(self) -> None:
        """Switch off and let go of the device."""
