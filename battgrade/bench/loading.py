"""Which module is on which channel of a real bench, where a person connects them."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol

from battgrade.bench.guard import Guard
from battgrade.bench.interlocks import contact_problem, is_empty
from battgrade.errors import BenchFault
from battgrade.store.lot import LotRecord
from battgrade.store.modules import ModuleFolder

_POLL_S = 0.3
_STEADY_LOOKS = 3
_MOST_FAILED_LOOKS = 5


class Loader(Protocol):
    """Hands each channel its modules."""

    checkpoint_s: float
    """How often a module's record is saved while it is measured."""

    def next_module(self, guard: Guard) -> str | None:
        """Wait until the channel holds its next module, and return that id. None when there is no more."""

    def driver_state(self, channel: str) -> dict[str, Any] | None: ...


class Operator(Protocol):
    present: bool
    """Whether someone is at the terminal."""

    def tell(self, text: str) -> None: ...

    def ask(self, text: str, meanwhile: Callable[[], bool]) -> str | None:
        """A line of input. None at its end, or once `meanwhile`, called again and again, returns False."""


def is_pending(run: Path, module_id: str) -> bool:
    """Whether a run still has work to do on a module. A trip is never tried again, unless no current had flowed."""
    folder = ModuleFolder(run, module_id)
    if not folder.exists():
        return True
    record = folder.record()
    return not record.done and not (record.tripped and record.measurements)


class OperatorLoader:
    """A module is new only once its channel has been seen empty, so the one before is never taken for it.

    `listed` is the manifest's modules with their channels, where it gives them. Without a manifest any id goes,
    until the lot has `size` modules or the operator ends it.
    """

    checkpoint_s = 5.0

    def __init__(
        self,
        run: Path,
        lot: LotRecord,
        listed: Mapping[str, str | None],
        operator: Operator,
        size: int | None,
        wait_s: float,
    ) -> None:
        self._run, self._lot, self._listed, self._operator = run, lot, listed, operator
        self._size, self._wait_s, self._lock = size, wait_s, threading.Lock()
        self._pending = {module_id for module_id in lot.module_ids if is_pending(run, module_id)}
        self._interrupted = {
            channel: left for channel, left in lot.connected.items() if left in self._pending
        }
        self._pending -= set(self._interrupted.values())
        self._failed_looks: dict[str, int] = {}

    def driver_state(self, channel: str) -> None:
        return None

    def next_module(self, guard: Guard) -> str | None:
        channel = guard.channel.name
        if (interrupted := self._interrupted.pop(channel, None)) is not None:
            return interrupted
        unused = channel not in self._lot.connected
        deadline = time.monotonic() + self._wait_s
        if (module_id := self._assigned(channel) or self._asked(guard, deadline)) is None:
            return None
        # With nobody to mend a bad contact at the start, the interlocks turn it into that module's error.
        if (unused and not self._operator.present) or self._wait_for(guard, module_id, deadline):
            self._set_connected(channel, module_id)
            return module_id
        self._operator.tell(
            f"Channel {channel}: {module_id} was not connected in time. This channel is closed."
        )
        return None

    def _assigned(self, channel: str) -> str | None:
        with self._lock:
            for module_id, own in self._listed.items():
                if own == channel and module_id in self._pending:
                    self._pending.remove(module_id)
                    return module_id
        return None

    def _wants_more(self) -> bool:
        if self._listed:
            return any(self._listed.get(module_id) is None for module_id in self._pending.copy())
        return bool(self._pending) or self._size is None or len(self._lot.module_ids) < self._size

    def _asked(self, guard: Guard, deadline: float) -> str | None:
        channel = guard.channel.name

        def meanwhile() -> bool:
            self._look(guard)
            return self._wants_more() and time.monotonic() < deadline

        while self._wants_more():
            left = self._lot.connected.get(channel)
            first = f"take {left} off, connect the next module" if left else "connect a module"
            text = f"Channel {channel}: {first}, then scan or type its id (Enter alone closes this channel):"
            if not (module_id := (self._operator.ask(text, meanwhile) or "").strip()):
                return None
            if (objection := self._claim(module_id)) is None:
                return module_id
            self._operator.tell(f"{module_id} {objection}.")
        return None

    def _claim(self, module_id: str) -> str | None:
        with self._lock:
            if self._listed and module_id not in self._listed:
                return "is not in the manifest"
            if own := self._listed.get(module_id):
                return f"belongs on channel {own}"
            if module_id not in self._lot.module_ids:
                self._lot.module_ids.append(module_id)
            elif module_id not in self._pending:
                return "is already tested, or on another channel"
            self._pending.discard(module_id)
        return None

    def _wait_for(self, guard: Guard, module_id: str, deadline: float) -> bool:
        channel, told, steady = guard.channel.name, None, 0
        while time.monotonic() < deadline:
            problem = self._look(guard)
            if (left := self._lot.connected.get(channel)) is not None:
                wanted, steady = f"take {left} off, wait for the next message, then connect {module_id}", 0
            elif problem is not None:
                wanted, steady = f"connect {module_id}. Now {problem.split(' (')[0].split(' by ')[0]}", 0
            elif (steady := steady + 1) >= _STEADY_LOOKS:
                return True
            else:
                continue
            if wanted != told:
                self._operator.tell(f"Channel {channel}: {wanted}.")
                told = wanted
        return False

    def _look(self, guard: Guard) -> str | None:
        """What is wrong with the contact, if anything. Notes a channel that has become empty."""
        channel = guard.channel.name
        guard.stop.wait(_POLL_S)
        try:
            block = guard.look()
        except BenchFault:
            self._failed_looks[channel] = self._failed_looks.get(channel, 0) + 1
            if self._failed_looks[channel] >= _MOST_FAILED_LOOKS:
                raise
            return "the instrument does not answer"
        self._failed_looks[channel] = 0
        if is_empty(block, guard.module) and self._lot.connected.get(channel) is not None:
            self._set_connected(channel, None)
        return contact_problem(block, guard.module)

    def _set_connected(self, channel: str, module_id: str | None) -> None:
        with self._lock:
            self._lot.connected[channel] = module_id
            self._lot.save(self._run)
