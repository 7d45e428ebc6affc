"""Where each cell of a string is when the string is full and when it is empty.

All cells carry one current, so they follow one voltage curve, each shifted and stretched along the charge axis.
That curve is fitted together with each cell's two ends, its resistance and the offset of its tap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from battgrade.cycling.cell_legs import Leg
from battgrade.records import Floats

_INTERVALS = 36  # Of the common curve. They are shortest at its ends, where it bends most.
_TRANSIENTS_S = np.array([20.0, 100.0, 500.0])  # How polarisation builds up after a load begins.
_MISFIT_V = 0.004  # The weight of a sample against the expectations below.
_COMMON_WEIGHT = 0.02  # A misfit that all cells share says little about their differences.
# What is expected before the fit, as standard deviations.
_TAP_V, _DROP_V, _TRANSIENT_V, _BEND_V = 0.001, 0.03, 0.03, 0.1
_END_SHARE = 0.3
_MOST_STEP, _SETTLED, _MOST_STEPS = 0.04, 3e-4, 25  # The first two are shares of the discharge.
_INDEPENDENT = 8  # Misfits run in long stretches, so a cell's samples count as only this many.
_FLAT_V = 0.35  # Per full discharge. Iron phosphate's plateau is flatter, and the top of NMC is steeper.

_Curve = Callable[..., Floats]


@dataclass(frozen=True, eq=False)
class Windows:
    """One value per cell, as shares of the discharge."""

    room: Floats
    """What the cell could still have taken when the charge ended."""
    left: Floats
    """What it still held when the discharge ended."""
    covariance: Floats
    """Of all `room`, followed by all `left`."""
    knee: float
    """How far from full the curve turns flat. More room than this is inferred from the curve's middle."""


def fit_windows(legs: Sequence[Leg], loose: Floats) -> Windows:
    """`legs` starts with the discharge. `loose` widens the offset that is expected of each cell's tap."""
    ends = _first_guess(legs)
    count, pinned = ends.shape[1], ends.argmin(axis=1)
    spread = np.stack(
        [np.full(count, _END_SHARE), np.full(count, _END_SHARE), _TAP_V * loose, _DROP_V * loose]
    )
    spread[[0, 1], pinned] = 1e-5  # The common curve runs from the first full cell to the first empty one.
    curves: Sequence[_Curve | None] = [None] * len(legs)
    damping, last = 1.0, np.zeros_like(ends)
    for attempt in range(_MOST_STEPS):
        parts = [_Equations(leg, ends, curve) for leg, curve in zip(legs, curves, strict=True)]
        normal = sum(part.normal for part in parts) + np.diag((_MISFIT_V / spread.ravel()) ** 2)
        own = np.linalg.solve(normal, sum(part.target for part in parts)).reshape(4, count)
        curves = [part.curve(own) for part in parts]
        step = np.clip(own[:2], -_MOST_STEP, _MOST_STEP)
        damping *= 0.6 if np.vdot(step, last) < -0.5 * np.vdot(last, last) else 1.0  # It swings to and fro.
        ends, last = np.maximum(ends + damping * step, -0.2), step
        if attempt and damping * np.abs(step).max() < _SETTLED:
            break
    misfit = np.concatenate([part.misfit(own) for part in parts])
    variance = (misfit**2).mean(axis=0) * count / (count - 1) * len(misfit) / _INDEPENDENT
    scale = np.tile(np.sqrt(np.maximum(variance, np.median(variance))), 2)
    covariance = np.linalg.inv(normal)[: 2 * count, : 2 * count] * np.outer(scale, scale)
    return _windows(ends, own[3], covariance, parts, own)


def _windows(
    ends: Floats, drop_v: Floats, covariance: Floats, parts: Sequence[_Equations], own: Floats
) -> Windows:
    curve = parts[0].curve(own)
    # A cell of higher resistance reaches the cut-off a little before it is as empty as the others.
    steepness = max(float(curve(0.99) - curve(1.0)) / 0.01, 1.0)
    left = ends[1] + drop_v * parts[0].leg.current[-1] / steepness
    knee = max(part.knee(own) for part in parts)
    return Windows(ends[0] - ends[0].min(), left - left.min(), covariance, knee)


def _first_guess(legs: Sequence[Leg]) -> Floats:
    """Each cell's voltage at an end, looked up on the curve of the cell that got there first."""
    discharge = legs[0]
    loaded = discharge.current != 0
    drawn, volts = discharge.drawn[loaded], discharge.cell_v[loaded]
    lowest = np.minimum.accumulate(volts[:, volts[-1].argmin()])
    left = drawn[-1] - np.interp(-volts[-1], -lowest, drawn)
    start_v = discharge.cell_v[0]
    highest = np.minimum.accumulate(volts[:, start_v.argmax()])
    room = np.interp(start_v.max() - start_v, highest[0] - highest, drawn - drawn[0])
    return np.minimum(np.stack([room, left]), 0.6)


class _Equations:
    """One leg's least-squares equations for each cell's four unknowns, with the common curve eliminated.

    The unknowns are the changes of `room` and `left`, the tap's offset, and the extra drop under load.
    """

    def __init__(self, leg: Leg, ends: Floats, curve: _Curve | None) -> None:
        self.leg, size = leg, 1 + ends.sum(axis=0)
        self._place = place = (leg.drawn[:, None] + ends[0]) / size
        self._knots, self._common, prior = _common_terms(leg, place)
        slope = np.zeros_like(place) if curve is None else np.minimum(curve(place, 1), 0.0) / size
        ones = np.ones_like(place)
        self._own = np.stack([slope * (1 - place), -slope * place, ones, ones * leg.current[:, None]])
        rows, count = place.shape
        common, volts = _weighted(self._common), _weighted(leg.cell_v)
        flat = common.reshape(rows * count, -1)
        inner = self._common.reshape(rows * count, -1).T @ flat + prior
        cross = (self._own.transpose(2, 0, 1) @ common.transpose(1, 0, 2)).transpose(1, 0, 2)
        cross = cross.reshape(4 * count, -1)
        self._solved = np.linalg.solve(inner, np.column_stack([cross.T, flat.T @ leg.cell_v.ravel()]))
        self.normal = _own_normal(self._own) - cross @ self._solved[:, :-1]
        self.target = (self._own * volts).sum(axis=1).ravel() - cross @ self._solved[:, -1]

    def _weights(self, own: Floats) -> Floats:
        return self._solved[:, -1] - self._solved[:, :-1] @ own.ravel()

    def curve(self, own: Floats) -> _Curve:
        from scipy.interpolate import BSpline

        spline = BSpline(self._knots, self._weights(own)[: len(self._knots) - 4], 3)
        return lambda place, order=0: spline(np.clip(place, self._knots[0], self._knots[-1]), order)

    def misfit(self, own: Floats) -> Floats:
        """By sample and cell, less what all cells share."""
        misfit = self.leg.cell_v - self._common @ self._weights(own) - (self._own * own[:, None]).sum(axis=0)
        return misfit - misfit.mean(axis=1, keepdims=True)

    def knee(self, own: Floats) -> float:
        places = np.linspace(self._knots[0], self._knots[-1], 201)
        flat = -self.curve(own)(places, 1) < _FLAT_V
        return float(places[flat.argmax()] - places[0]) if flat.any() else float(np.ptp(places))


def _common_terms(leg: Leg, place: Floats) -> tuple[Floats, Floats, Floats]:
    """The curve's knots, the terms that all cells share by sample and cell, and what is expected of those."""
    from scipy.interpolate import BSpline

    intervals = int(np.clip(len(place) // 2, 3, _INTERVALS))
    spacing = (1 - np.cos(np.linspace(0, np.pi, intervals + 1))) / 2
    knots = np.pad(place.min() - 1e-9 + (np.ptp(place) + 2e-9) * spacing, 3, mode="edge")
    curve = BSpline(knots, np.eye(intervals + 3), 3)(place)
    in_time = np.column_stack(
        [np.exp(-leg.time_s[:, None] / _TRANSIENTS_S), leg.current - np.median(leg.current)]
    )
    terms = np.concatenate([curve, np.repeat(in_time[:, None], place.shape[1], axis=1)], axis=2)
    bend = np.diff(np.eye(intervals + 3, terms.shape[2]), 2, axis=0) / _BEND_V
    spread = np.concatenate([np.full(intervals + 3, 1e3), np.full(3, _TRANSIENT_V), [10 * _TRANSIENT_V]])
    return knots, terms, _COMMON_WEIGHT * _MISFIT_V**2 * (bend.T @ bend + np.diag(spread**-2.0))


def _weighted(values: Floats) -> Floats:
    """Values by sample and cell, with little weight left on their mean over the cells."""
    return values - (1 - _COMMON_WEIGHT) * values.mean(axis=1, keepdims=True)


def _own_normal(own: Floats) -> Floats:
    _, rows, count = own.shape
    side_by_side, cells = own.transpose(1, 0, 2).reshape(rows, -1), np.tile(np.arange(count), 4)
    return side_by_side.T @ side_by_side * ((cells[:, None] == cells) - (1 - _COMMON_WEIGHT) / count)
