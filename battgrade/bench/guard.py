"""The one way to a channel's source: every set-point and every block of samples passes the interlocks here."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import numpy as np

from battgrade.bench.channel import Channel, Waveform
from battgrade.bench.interlocks import Interlocks
from battgrade.bench.limits import Limits
from battgrade.errors import BattgradeError, BenchFault, Stopped
from battgrade.records import ModuleType, Trace

_log = logging.getLogger(__name__)
_TRIES_TO_CLOSE = 3


class Trip(BattgradeError):
    """An interlock switched the channel off. Never retried."""


class Guard:
    """A channel behind the interlocks. Use it inside `with guard.session():`."""

    def __init__(
        self, channel: Channel, module: ModuleType, limits: Limits, stop: threading.Event | None = None
    ) -> None:
        self.channel, self.module, self.limits = channel, module, limits
        self.abilities = channel.abilities
        self.stop = stop or threading.Event()
        self.on_block: Callable[[Trace, float], None] = lambda block, set_a: None
        """Called with each block that has passed, and the DC set-point."""
        self.known_off = True
        """False from the start of a session until the device has confirmed that its source is off."""
        self._interlocks = Interlocks(module, limits, self.abilities)
        self._set_a = 0.0

    @contextmanager
    def session(self) -> Iterator[None]:
        """Open the channel with its source off and its own limits armed, and switch it off on every way out."""
        self._require_running()
        self._interlocks, self._set_a = Interlocks(self.module, self.limits, self.abilities), 0.0
        try:
            self.channel.open(self.limits.for_device(self.module))
            self.known_off = False
            self.begin_step(self.limits.max_step_h * 3600)
            yield
        except BenchFault:
            self._require_running()  # being switched off from another thread can look like a fault
            raise
        finally:
            self._close()

    def look(self) -> Trace:
        """A brief reading with the source off and no interlock, to see what is connected."""
        with self.session():
            return self.channel.read(min(0.2, self.abilities.block_s), 0.1)

    def begin_step(self, limit_s: float) -> None:
        """Start the count of time and charge afresh."""
        self._interlocks.begin_step(self.channel.now_s(), limit_s)

    def set_current(self, current_a: float) -> None:
        if current_a == self._set_a:
            return
        if not abs(current_a) <= min(
            self.limits.for_device(self.module).current_a, self.abilities.max_current_a
        ):
            self._trip(f"a set-point of {current_a:g} A is past the limit")
        self._require_running()
        self.channel.set_current(current_a)
        self._set_a = current_a
        self._require_running()  # a stop may have switched off just before this switched on

    def read(self, duration_s: float, period_s: float) -> Trace:
        """One checked block, no longer than the driver allows."""
        block = self.channel.read(min(duration_s, self.abilities.block_s), period_s)
        self._check(block, None)
        return block

    def play(self, waveform: Waveform) -> Iterator[Trace]:
        if np.abs(waveform.cycle_a).max() > self.abilities.max_ac_current_a * (1 + 1e-9):
            self._trip("a waveform is past the channel's limit")
        self._require_running()
        size, played = len(waveform.cycle_a), 0
        self.begin_step(2 * size * waveform.repeats / waveform.rate_hz + 3600)
        blocks = self.channel.play(waveform)
        try:
            for block in blocks:
                self._check(block, waveform.cycle_a[np.arange(played, played + len(block)) % size])
                played += len(block)
                yield block
        finally:
            with suppress(BenchFault):  # the session's end switches off again, and reports a failure to
                getattr(blocks, "close", lambda: None)()

    def _check(self, block: Trace, played_a: np.ndarray | None) -> None:
        self._require_running()
        if reason := self._interlocks.check(block, self._set_a, played_a):
            self._trip(reason)
        self.on_block(block, self._set_a)

    def _trip(self, reason: str) -> NoReturn:
        self.switch_off()
        _log.error("Channel %s tripped: %s", self.channel.name, reason)
        raise Trip(f"channel {self.channel.name} tripped: {reason}")

    def _require_running(self) -> None:
        if self.stop.is_set():
            raise Stopped("the run was stopped")

    def switch_off(self) -> None:
        """Switch off now, from any thread. A failure is left for the session's end to deal with."""
        try:
            self.channel.off()
        except BenchFault as fault:
            _log.error("Channel %s did not confirm that it is off: %s", self.channel.name, fault)

    def _close(self) -> None:
        self._set_a = 0.0
        for _ in range(_TRIES_TO_CLOSE):
            try:
                self.channel.off()
                self.known_off = True
                self.channel.close()
                return
            except BenchFault as fault:
                _log.error("Channel %s did not close: %s", self.channel.name, fault)
        with suppress(BenchFault):
            self.channel.close()
