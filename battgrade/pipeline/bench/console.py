"""The terminal during a run: each channel's progress, and the questions to the operator."""

from __future__ import annotations

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from battgrade.terminal import printable, say


class Board:
    """A table that redraws itself where it can, and otherwise plain lines."""

    def __init__(self, channels: list[str], total: int | None, *, each_step: bool, redraw: bool) -> None:
        self._rows = dict.fromkeys(channels, ("", "waiting"))
        self._total, self._each_step = total, each_step
        self._console, self._lock = Console(), threading.Lock()
        self._redraws = redraw and self._console.is_terminal
        self.finished = 0

    @contextmanager
    def shown(self) -> Iterator[None]:
        if not self._redraws:
            yield
            return
        with Live(console=self._console, get_renderable=self._table, transient=True):
            yield

    def step(self, channel: str, module_id: str, step: str) -> None:
        self._rows[channel] = (module_id, step)
        if self._each_step and not self._redraws:
            say(f"Channel {channel}: {module_id}, {step}")

    def note(self, channel: str, module_id: str, text: str) -> None:
        if self._each_step:
            say(f"Channel {channel}: {module_id}: {text}")

    def finish(self, channel: str, module_id: str, outcome: str) -> None:
        with self._lock:
            self._rows[channel] = ("", "free")
            self.finished += 1
            say(f"Channel {channel}: {module_id} {outcome} [{self._count()}]")

    def _count(self) -> str:
        return f"{self.finished}/{self._total}" if self._total else str(self.finished)

    def _table(self) -> Table:
        table = Table(
            "Channel", "Module", "Step", box=None, caption=f"{self._count()} done", caption_justify="left"
        )
        for channel, row in list(self._rows.items()):
            table.add_row(*(Text(printable(cell)) for cell in (channel, *row)))
        return table


class TerminalOperator:
    """Asks one question at a time, while the channels that wait for their turn go on watching their contacts."""

    def __init__(self) -> None:
        self.present = sys.stdin is not None and sys.stdin.isatty()
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._turn, self._ended = threading.Lock(), False
        self._reader: threading.Thread | None = None
        self._is_asking = False

    def tell(self, text: str) -> None:
        say(text)

    def ask(self, text: str, meanwhile: Callable[[], bool]) -> str | None:
        while not self._turn.acquire(blocking=False):
            if not meanwhile():
                return None
        try:
            return None if self._ended else self._answer(text, meanwhile)
        finally:
            self._turn.release()

    def _answer(self, text: str, meanwhile: Callable[[], bool]) -> str | None:
        if self._reader is None and self.present:
            _drop_typed_ahead()
        self._is_asking = True
        say(text)
        if self._reader is None:  # only now, since a job in the background is suspended when it reads
            self._reader = threading.Thread(target=self._read_lines, daemon=True)
            self._reader.start()
        while self._lines.empty():
            if not meanwhile():
                self._is_asking = False
                return None
        line = self._lines.get()
        self._ended = not line
        return line or None

    def _read_lines(self) -> None:
        """At a terminal a line counts only for the question on the screen. From a pipe, lines wait their turn."""
        with suppress(OSError, ValueError):
            while sys.stdin and (line := sys.stdin.readline()):
                if self._is_asking or not self.present:
                    self._is_asking = False
                    self._lines.put(line)
                elif line.strip():
                    say(f"No channel is asking, so '{line.strip()}' was ignored.")
        self._lines.put("")


def _drop_typed_ahead() -> None:
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error, OSError, ValueError):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)
