"""Where a recorded test left the bounds of its module type: too hot, or beyond the voltage limits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from battgrade.cycling.capacity import Discharge
from battgrade.cycling.log import Log
from battgrade.grading.evidence import Evidence

_HOTTEST_C = 60.0  # the top of the range in which makers allow a discharge
_STEADY_K = 3.0  # a reading that moves less than this does not follow the load
_LEAST_ROWS = 3  # one or two readings may be a glitch
_BEYOND_V = 0.06  # per cell: more than a cycler overshoots
_MATTERS = 0.02  # of the capacity

Remark = tuple[str, bool]
"""Whole sentences, and whether they hold the module back."""


def excursions(evidence: Evidence) -> Iterator[Remark]:
    """The bench has trips of its own, so only recorded logs are searched."""
    logs = evidence.logs("recorded")
    for log in logs:
        yield from _heat(log)
    if evidence.capacity is not None and evidence.capacity[0] in logs:
        yield from _beyond_limits(*evidence.capacity)


def _heat(log: Log) -> Iterator[Remark]:
    logged = log.trace.temperature_c
    celsius = np.empty(0) if logged is None else logged[np.isfinite(logged)]
    if len(celsius) < _LEAST_ROWS or celsius.max() <= _HOTTEST_C:
        return
    peak_c = float(sliding_window_view(celsius, _LEAST_ROWS).min(axis=1).max())
    if peak_c <= _HOTTEST_C:
        return
    if peak_c - celsius.min() < _STEADY_K:
        yield (
            f"{log.name} reads a steady {peak_c:.0f} °C, which may be a chamber's or a dead sensor's.",
            False,
        )
        return
    what = (
        f"{log.name} reaches {peak_c:.0f} °C, above {_HOTTEST_C:g} °C. Look at the module and its contacts, and test "
        "it again. If that is the instrument's own temperature, name its column 'Instrument temperature'."
    )
    yield what, True


def _beyond_limits(log: Log, found: Discharge) -> Iterator[Remark]:
    """A capacity from a wider window than the type's is too large for that type."""
    module, slack_v = log.module, _BEYOND_V * log.limits.series
    since = max((each.rows.stop for each in log.discharges if each.rows.stop <= found.rows.start), default=0)
    for key, limit_v, sign, rows in (
        ("v_min", module.v_min, -1, found.rows),
        ("v_max", module.v_max, 1, slice(since, found.rows.start)),
    ):
        past_v = sign * (log.trace.voltage_v[rows] - limit_v)
        if np.count_nonzero(past_v > slack_v) < _LEAST_ROWS:
            continue
        share = sign * float(log.charges_ah[rows][past_v > slack_v].sum()) / found.capacity_ah
        what = (
            f"The limits do not fit {log.name}: it runs to {limit_v + sign * past_v.max():.2f} V, but "
            f"module.{key} is {limit_v:g} V."
        )
        remedy = f" Its capacity may be too high for that limit. Correct module.{key}, or test it within the limits."
        yield (what + remedy, True) if share > _MATTERS else (what, False)
