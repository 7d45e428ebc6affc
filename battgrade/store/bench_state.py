"""The part of a module's record that only the bench uses."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel


class BenchState(BaseModel):
    """What the bench needs to go on after an interruption."""

    probe_ohm: float | None = None
    """The highest cell's resistance to a brief current, which scales the voltage regulation."""
    not_lfp: bool = False
    """Whether the module has shown that it is not LFP, and may be charged to the limit of a 4.2 V type."""
    capacity_ah: float | None = None
    position_ah: float | None = None
    """Charge held above empty. None when unknown, as it is during a measurement and after a broken one."""
    drawn_ah: float | None = None
    """The net charge drawn since the module was last full. The count goes on through a broken measurement."""
    arrival_v: float | None = None
    """The resting voltage for a cell at intake."""
    moved_ah: float = 0.0
    """The net charge that has gone in since then."""
    expected_v: tuple[float, float] | None = None
    """Where the resting voltage would be if the run stopped now."""
    unfinished_s: float = 0.0
    """Bench time of the attempt under way, or of the one that a kill cut short."""
    driver: dict[str, Any] | None = None
    """A simulated module's state, kept here so that it is saved in step with the record."""
