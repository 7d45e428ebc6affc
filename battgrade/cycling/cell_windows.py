"""Where each cell of a string is when the string is full and when it is empty.

All cells carry one current, so they follow one voltage curve, each shifted and stretched along the charge axis.
That curve is fitted together with each cell's two ends, its resistance and the offset of its tap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from battgrade.cycling.cell_guess import first_guess, most_room
from battgrade.cycling.cell_legs import Leg
from battgrade.records import Floats

_INTERVALS = 36  # Of the common curve. They are shortest at its ends, where it bends most.
_TRANSIENTS_S = np.array([20.0, 100.0, 500.0])  # How polarisation builds up after a load begins.
_MISFIT_V = 0.004  # The weight of a sample against the expectations below.
_COMMON_WEIGHT = 0.6  # A misfit that all cells share says less about their differences.
# What is expected before the fit, as standard deviations.
_TAP_V, _DROP_V, _TRANSIENT_V, _BEND_V = 0.001, 0.03, 0.03, 0.3
_END_SHARE, _LAG_SHARE = 0.3, 0.01
_LAG_S, _MOST_LAG = 200.0, 0.06  # The particles' surface runs ahead of their bulk, by up to this share.
_MOST_STEP, _SETTLED, _MOST_STEPS = 0.04, 6e-4, 20  # The first two are shares of the discharge.
_INDEPENDENT = 8  # Misfits run in long stretches, so a cell's samples count as only this many.
_ALIKE = 0.2  # The weight of that expectation. It is low, since a weak cell must not be missed.
_SIZE_SHARE = 0.02  # How much the sound cells of a string differ in capacity.
_STRETCH = 0.05
_KNEE_V = 10.0  # Per full discharge: the steep top of iron phosphate.
_FLAT_V = 0.35  # Per full discharge. Iron phosphate's plateau is flatter, and the top of NMC is steeper.

_Curve = Callable[..., Floats]
Bools = NDArray[np.bool_]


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


def fit_windows(legs: Sequence[Leg], loose: Floats, top_current: float) -> Windows:
    """`legs` starts with the discharge. `loose` widens the offset that is expected of each cell's tap."""
    most = most_room(legs)
    ends = first_guess(legs, most)
    count, wide = ends.shape[1], np.full(ends.shape, _END_SHARE)
    wide[[0, 1], ends.argmin(axis=1)] = (
        1e-5  # The curve runs from the first full cell to the first empty one.
    )
    steadying = np.diag((_MISFIT_V / np.vstack([wide, _TAP_V * loose, _DROP_V * loose]).ravel()) ** 2)
    parts = [_Equations(ends, leg, None, 0.0) for leg in legs]
    own = np.linalg.solve(sum(part.normal for part in parts) + steadying, sum(part.target for part in parts))
    own, damping, last = own.reshape(4, count), 1.0, np.zeros_like(ends)
    for _ in range(_MOST_STEPS):
        variance = _variance(parts, own)
        parts = [_Equations(ends, part.leg, part.curve(own), part.lag(own)) for part in parts]
        alike, towards = _alike(ends, float(np.median(variance)))
        normal = sum(part.normal for part in parts) + steadying + alike
        own = np.linalg.solve(normal, sum(part.target for part in parts) + towards).reshape(4, count)
        step = np.clip(own[:2], -_MOST_STEP, _MOST_STEP)
        step[0] = np.minimum(step[0], most + ends[0].min() - ends[0])
        swings = np.vdot(step, last) < -0.5 * np.vdot(last, last)
        damping = 0.6 * damping if swings else min(1.2 * damping, 1.0)
        ends, last = np.maximum(ends + damping * step, -0.2), step
        if damping * np.abs(step).max() < _SETTLED:
            break
    scale = np.tile(np.sqrt(np.maximum(variance, np.median(variance))), 2)
    covariance = np.linalg.inv(normal)[: 2 * count, : 2 * count] * np.outer(scale, scale)
    room, left = _at_limits(ends, own, parts, top_current, loose == 1)
    return Windows(room, left, covariance, max(part.knee(own) for part in parts))


def _variance(parts: Sequence[_Equations], own: Floats) -> Floats:
    """Of one sample, by cell, widened to allow for misfits that run in long stretches."""
    misfit = np.concatenate([part.misfit(own) for part in parts])
    rows, count = misfit.shape
    return (misfit**2).mean(axis=0) * count / (count - 1) * max(rows / _INDEPENDENT, 1.0)


def _alike(ends: Floats, variance: float) -> tuple[Floats, Floats]:
    """Equations that expect the cells to be of one size, but give way to a cell that clearly is not."""
    size, count = ends.sum(axis=0), ends.shape[1]
    weight = _ALIKE * variance / (_SIZE_SHARE**2 + (size - np.median(size)) ** 2)
    among = np.diag(weight) - np.outer(weight, weight) / (weight.sum() + 1e-30)
    normal, target = np.zeros((4 * count, 4 * count)), np.zeros(4 * count)
    normal[: 2 * count, : 2 * count], target[: 2 * count] = np.tile(among, (2, 2)), np.tile(-among @ size, 2)
    return normal, target


def _at_limits(
    ends: Floats, own: Floats, parts: Sequence[_Equations], top_current: float, tapped: Bools
) -> tuple[Floats, Floats]:
    """A cell of higher resistance reaches a voltage limit early, and balancing does not change that."""
    curve, offset_v, drop_v = parts[0].curve(own), own[2] * tapped, own[3] * tapped
    left = ends[1] + drop_v * parts[0].leg.current[-1] / max(float(curve(0.99) - curve(1.0)) / 0.01, 1.0)
    knee = parts[0].knee(own)
    steepness = max(float(curve(0.0) - curve(0.2)) / 0.2, _FLAT_V) if knee > 0.2 else _KNEE_V
    early = (offset_v + drop_v * top_current) / steepness
    return np.maximum(ends[0] - (ends[0] - early).min() - early.max(), 0.0), left - left.min()


class _Equations:
    """One leg's least-squares equations for each cell's four unknowns, with the common curve eliminated.

    The unknowns are the changes of `room` and `left`, the tap's offset, and the extra drop under load.
    """

    def __init__(self, ends: Floats, leg: Leg, curve: _Curve | None, lag: float) -> None:
        self.leg, self._lag, size = leg, lag, 1 + ends.sum(axis=0)
        to_come = np.sign(leg.current[-1]) * np.exp(-leg.time_s[:, None] / _LAG_S)
        place = (leg.drawn[:, None] + lag * to_come + ends[0]) / size
        slope = np.zeros_like(place) if curve is None else np.minimum(curve(place, 1), 0.0) / size
        self._knots, self._common, prior = _common_terms(leg, place, slope * to_come)
        ones = np.ones_like(place)
        self._own = np.stack([slope * (1 - place), -slope * place, ones, ones * leg.current[:, None]])
        rows, count = place.shape
        trust = leg.trust[:, None]
        common, volts = _weighted(self._common) * trust[..., None] ** 2, _weighted(leg.cell_v) * trust**2
        flat = common.reshape(rows * count, -1)
        inner = self._common.reshape(rows * count, -1).T @ flat + prior
        cross = (self._own.transpose(2, 0, 1) @ common.transpose(1, 0, 2)).transpose(1, 0, 2)
        cross = cross.reshape(4 * count, -1)
        self._solved = np.linalg.solve(inner, np.column_stack([cross.T, flat.T @ leg.cell_v.ravel()]))
        self.normal = _own_normal(self._own * trust) - cross @ self._solved[:, :-1]
        self.target = (self._own * volts).sum(axis=1).ravel() - cross @ self._solved[:, -1]

    def _weights(self, own: Floats) -> Floats:
        return self._solved[:, -1] - self._solved[:, :-1] @ own.ravel()

    def curve(self, own: Floats) -> _Curve:
        from scipy.interpolate import BSpline

        spline = BSpline(self._knots, self._weights(own)[: len(self._knots) - 4], 3)
        return lambda place, order=0: spline(np.clip(place, self._knots[0], self._knots[-1]), order)

    def lag(self, own: Floats) -> float:
        return float(np.clip(self._lag + self._weights(own)[-1], 0.0, _MOST_LAG))

    def misfit(self, own: Floats) -> Floats:
        """By sample and cell, less what all cells share."""
        misfit = self.leg.cell_v - self._common @ self._weights(own) - (self._own * own[:, None]).sum(axis=0)
        return (misfit - misfit.mean(axis=1, keepdims=True)) * self.leg.trust[:, None]

    def knee(self, own: Floats) -> float:
        """Judged over stretches, as the fitted curve may wave where only one cell has been."""
        places, curve = np.linspace(self._knots[0], self._knots[-1], 201), self.curve(own)
        flat = curve(places) - curve(places + _STRETCH) < _FLAT_V * _STRETCH
        return float(places[flat.argmax()] - places[0])


def _common_terms(leg: Leg, place: Floats, by_lag: Floats) -> tuple[Floats, Floats, Floats]:
    """The curve's knots, the terms that all cells share by sample and cell, and what is expected of those."""
    from scipy.interpolate import BSpline

    intervals = int(np.clip(len(place) // 2, 3, _INTERVALS))
    spacing = (1 - np.cos(np.linspace(0, np.pi, intervals + 1))) / 2
    knots = np.pad(place.min() - 1e-9 + (np.ptp(place) + 2e-9) * spacing, 3, mode="edge")
    curve = BSpline(knots, np.eye(intervals + 3), 3)(place)
    in_time = np.column_stack(
        [np.exp(-leg.time_s[:, None] / _TRANSIENTS_S), leg.current - np.median(leg.current)]
    )
    terms = np.concatenate(
        [curve, np.repeat(in_time[:, None], place.shape[1], axis=1), by_lag[..., None]], axis=2
    )
    bend = np.diff(np.eye(intervals + 3, terms.shape[2]), 2, axis=0) / _BEND_V
    spread = np.concatenate(
        [np.full(intervals + 3, 1e3), np.full(3, _TRANSIENT_V), [10 * _TRANSIENT_V, _LAG_SHARE]]
    )
    return knots, terms, _COMMON_WEIGHT * _MISFIT_V**2 * (bend.T @ bend + np.diag(spread**-2.0))


def _weighted(values: Floats) -> Floats:
    """Values by sample and cell, with little weight left on their mean over the cells."""
    return values - (1 - _COMMON_WEIGHT) * values.mean(axis=1, keepdims=True)


def _own_normal(own: Floats) -> Floats:
    _, rows, count = own.shape
    side_by_side, cells = own.transpose(1, 0, 2).reshape(rows, -1), np.tile(np.arange(count), 4)
    return side_by_side.T @ side_by_side * ((cells[:, None] == cells) - (1 - _COMMON_WEIGHT) / count)
