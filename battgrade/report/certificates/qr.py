"""QR codes, as SVG paths."""

from __future__ import annotations

import re
from typing import NamedTuple

import segno

_QUIET = 4  # dots of white on each side, as the standard asks
_MASK = 2  # Any mask decodes, and to try all eight takes most of the time.
_DARK = re.compile(b"\x01+")


class Code(NamedTuple):
    """A square of `size` dots, and its dark ones as lines one dot wide."""

    size: int
    path: str


def qr_code(text: str) -> Code | None:
    """A code that reads as exactly this text. None if no code can hold that much."""
    options = {} if text.isascii() else {"mode": "byte", "encoding": "utf-8", "eci": True}
    try:
        rows = segno.make_qr(text, error="m", mask=_MASK, **options).matrix  # type: ignore[arg-type]
    except (segno.DataOverflowError, UnicodeError):
        return None
    lines = []
    for y, row in enumerate(rows, start=_QUIET):
        lines.append(f"M{_QUIET},{y}.5")
        x = 0
        for run in _DARK.finditer(row):
            lines.append(f"m{run.start() - x},0h{run.end() - run.start()}")
            x = run.end()
    return Code(len(rows) + 2 * _QUIET, "".join(lines))
