"""`live.html`: each channel's Nyquist plot, growing as its sweep runs.

A page opened from a file may not fetch, but it may load a script, so the points are rewritten as `live.js`.
"""

from __future__ import annotations

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from battgrade.records import Spectrum
from battgrade.report.pages import label, render
from battgrade.store.files import write_text

PAGE = "live.html"


class LivePage:
    def __init__(self, run: Path, channels: list[str]) -> None:
        self._script, self._lock = run / "live.js", threading.Lock()
        self._sweeps: dict[str, dict[str, Any]] = {
            name: {"title": label(f"Channel {name}: no sweep yet"), "x": [], "y": [], "hz": []}
            for name in channels
        }
        write_text(run / PAGE, render("live.html", title="Sweeps in progress", count=len(channels)))
        self._write(finished=False)

    def show(self, channel: str, module_id: str, spectrum: Spectrum) -> None:
        self._sweeps[channel] = {
            "title": label(f"Channel {channel}: {module_id}, {len(spectrum)} points"),
            "x": (1000 * spectrum.z_ohm.real).tolist(),
            "y": (-1000 * spectrum.z_ohm.imag).tolist(),
            "hz": spectrum.frequency_hz.tolist(),
        }
        self._write(finished=False)

    def finish(self) -> None:
        self._write(finished=True)

    def _write(self, finished: bool) -> None:
        # On Windows a browser may hold the file just then. A missed picture must not break a measurement.
        with self._lock, suppress(OSError):
            write_text(
                self._script,
                f"showSweeps({json.dumps(list(self._sweeps.values()))}, {json.dumps(finished)});",
            )
