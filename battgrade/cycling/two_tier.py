"""Two-tier resistance, after UL 1974: a long, gentle discharge, and straight after it a short, strong one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from battgrade.cycling.log import Log

_OTHER_LEVEL = 0.15  # a current that changes by this share is at another level
_LONGEST_DIP_S = 5.0  # a ramp, or the bench's check that the readings answer
_SECOND_TIER_S = (8.0, 200.0)  # the standard has 10 to 100 s
# The standard's second tier has five times the first's current, for a tenth of its time. Drive cycles fall short.
_LEAST_CURRENT_RATIO, _LEAST_TIME_RATIO = 2.0, 5.0
_ABOVE_CUT_OFF_V = 0.02  # per cell; a tier that the cut-off ended is not whole


@dataclass(frozen=True)
class TwoTier:
    resistance_ohm: float
    """(V1 - V2) / (I2 - I1), from the ends of the tiers."""
    power_w: float
    """At the cut-off voltage, along the line through both tiers' ends."""
    drawn_ah: float
    """Since the battery was last full, as the second tier began. NaN where that is not known."""


@dataclass
class _Tier:
    amperes: float
    start_s: float
    last: int
    """The last row."""


def find_two_tiers(log: Log) -> Iterator[TwoTier]:
    trace, module = log.trace, log.module
    for step in (step for step in log.steps if step.kind == "discharge"):
        for first, second in pairwise(_tiers(log, step.rows, step.start_s)):
            first_s, second_s = (trace.time_s[tier.last] - tier.start_s for tier in (first, second))
            first_v, second_v = trace.voltage_v[[first.last, second.last]]
            lowest_v = second_v / module.series if trace.cell_v is None else trace.cell_v[second.last].min()
            if (
                second.amperes >= _LEAST_CURRENT_RATIO * first.amperes
                and _SECOND_TIER_S[0] <= second_s <= min(_SECOND_TIER_S[1], first_s / _LEAST_TIME_RATIO)
                and lowest_v > module.cell_v_min + _ABOVE_CUT_OFF_V
                and first_v > second_v
            ):
                ohm = float(first_v - second_v) / (second.amperes - first.amperes)
                most_a = first.amperes + float(first_v - module.v_min) / ohm
                yield TwoTier(ohm, module.v_min * most_a, float(log.drawn_ah[first.last]))


def _tiers(log: Log, rows: slice, start_s: float) -> list[_Tier]:
    """The stretches of steady current in one discharge."""
    amperes, time_s = -log.trace.current_a[rows], np.append(start_s, log.trace.time_s[rows])
    changes = np.flatnonzero(np.abs(np.diff(amperes)) > _OTHER_LEVEL * amperes[:-1]) + 1
    tiers: list[_Tier] = []
    for first, stop in pairwise([0, *changes, len(amperes)]) if len(changes) else ():
        if time_s[stop] - time_s[first] <= _LONGEST_DIP_S:
            continue
        level_a = float(np.median(amperes[first:stop]))
        if not tiers or abs(level_a - tiers[-1].amperes) > _OTHER_LEVEL * level_a:
            tiers.append(_Tier(level_a, time_s[first], 0))
        tiers[-1].last = rows.start + stop - 1
    return tiers
