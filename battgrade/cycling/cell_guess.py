"""A first guess at each cell's two ends, close enough for the fit to start from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from battgrade.cycling.cell_legs import Leg, Rows
from battgrade.records import Floats

_ROOMS = 0.45 * np.linspace(0, 1, 40) ** 1.5  # Shares of the discharge, finest where the curve is steep.
_MOST_LEFT = 0.45
_SETTLED_S = 90.0  # Before this, a voltage shows the load's beginning more than the curve.
_DOUBLING = 0.1  # This much more room is believed if it fits about twice as well.
_NOISE_V = 0.0005
_DROP_V, _SLACK = 0.02, 0.03  # Allowances for unequal resistances, in volts and as a share of the discharge.


def most_room(legs: Sequence[Leg]) -> Floats:
    """A cell whose voltage was already rising when the charge ended is not far behind the first full one."""
    charge = legs[-1]
    if len(legs) == 1:
        return np.full(charge.cell_v.shape[1], np.inf)
    rows = _settled(charge)
    highest = np.maximum.accumulate(charge.cell_v[rows, charge.cell_v[-1].argmax()])
    behind = charge.drawn[rows] - charge.drawn[-1]
    return 2 * np.interp(charge.cell_v[-1] - _DROP_V, highest, behind, left=np.inf) + _SLACK


def _settled(leg: Leg) -> Rows:
    return np.flatnonzero(leg.time_s >= min(_SETTLED_S, np.median(leg.time_s)))


def first_guess(legs: Sequence[Leg], most: Floats) -> Floats:
    """`room` and `left` by cell, as shares of the discharge."""
    discharge = legs[0]
    full = int((discharge.cell_v[0] + (legs[1].cell_v[-1] if len(legs) > 1 else 0)).argmax())
    empty = int(discharge.cell_v[-1].argmin())
    # The cell that empties first has been where each other cell ends.
    lowest = np.minimum.accumulate(discharge.cell_v[:, empty])
    left = np.minimum(
        discharge.drawn[-1] - np.interp(-discharge.cell_v[-1], -lowest, discharge.drawn), _MOST_LEFT
    )
    room = np.zeros_like(left)
    for _ in range(2):  # That cell's own size is known only after the first pass.
        share = left / (1 + room[empty])
        cost = sum(_mismatch(leg, full, share) for leg in legs) + _NOISE_V**2
        cost = np.where(_ROOMS[:, None] > most, np.inf, cost)
        room = _ROOMS[(np.log2(cost) + _ROOMS[:, None] / _DOUBLING).argmin(axis=0)]
    return np.stack([room, (1 + room) * share / (1 - share)])


def _mismatch(leg: Leg, full: int, left_share: Floats) -> Floats:
    """By trial room and cell: the variance of its distance from the curve of the cell that fills first."""
    rows = _settled(leg)
    rows = rows[np.argsort(leg.drawn[rows])]
    drawn, volts = leg.drawn[rows], leg.cell_v[rows]
    rooms, known = _ROOMS[:, None, None], drawn * (1 - left_share[full])
    place = (drawn[:, None] + rooms) / (1 + rooms) * (1 - left_share)
    weight = (place <= known[-1]) * leg.trust[rows, None] ** 2
    total = weight.sum(axis=1) + 1e-9
    apart = volts - np.interp(place, known, volts[:, full])
    return (weight * apart**2).sum(axis=1) / total - ((weight * apart).sum(axis=1) / total) ** 2
