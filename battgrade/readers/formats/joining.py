"""One trace from the several tables of a file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from battgrade.errors import InputError
from battgrade.readers.formats import columns
from battgrade.readers.formats.auxiliary import Auxiliary
from battgrade.readers.formats.layout import Layout
from battgrade.readers.formats.traces import Samples, read_trace
from battgrade.records import Trace

# Arbin's and Neware's sheets of samples. Their sheets of statistics and plans have like columns.
_RECORDS = re.compile(r"channel(?!.*chart)|record|detail(?!temp|vol)", re.IGNORECASE)


def joined(
    path: Path, layouts: list[Layout], beside: Sequence[Auxiliary], notes: list[str]
) -> tuple[Trace, list[Samples]]:
    """One trace from the longest table and those that continue it, as a long test fills several sheets."""
    layouts = [layout for layout in layouts if columns.has_clock(layout.roles)] or layouts
    layouts = [layout for layout in layouts if _RECORDS.match(layout.sheet.name)] or layouts
    parts = [(layout.header.names, read_trace(layout, beside)) for layout in layouts]
    longest = max(parts, key=lambda part: len(part[1].trace))[0]
    kept = [part for names, part in parts if names == longest]
    traces = [part.trace for part in kept]
    if any(later.time_s[0] < earlier.time_s[-1] for earlier, later in pairwise(traces)):
        raise InputError(f"{path}: holds several separate tests. Choose one with instrument.sheet.")
    notes += [note for part in kept for note in part.notes]
    if len(kept) < len(parts) and not layouts[0].sheet.name:
        notes.append("Left out a shorter table with other columns.")
    if len(traces) == 1:
        return traces[0], kept
    shapes = [{k: v.shape[1:] for k, v in vars(trace).items() if v is not None} for trace in traces]
    lacking: dict[str, Any] = {
        name: None for name in vars(traces[0]) if any(s.get(name) != shapes[0].get(name) for s in shapes)
    }
    notes.append(f"Joined {len(traces)} tables that continue one another.")
    return Trace.concat([replace(trace, **lacking) for trace in traces]), kept
