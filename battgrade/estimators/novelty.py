"""Tells when a measurement is unlike those that a calibration was made from.

Intervals and risks hold only for measurements like the calibration's. Two tests guard that: no input far outside
its calibrated range, and no combination of inputs far from the calibrated ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from battgrade.estimators.calibration_parts import Flags, Integers, Part, StoredFloats, module_folds
from battgrade.estimators.features import Inputs
from battgrade.estimators.regress_kernel import Scaling
from battgrade.records import Floats

_FOLDS = 20
_VARIANCE_FLOOR = 1e-2  # Directions that vary less than this share of one input's variance are noise.
_USUAL_QUANTILE = 0.9
_DISTANCE_FACTOR = 3.0


@dataclass(frozen=True)
class Strangeness:
    score: float
    """Above 1 is unlike the calibration."""
    why: str


class Novelty(Part):
    """The extent of a calibration's inputs."""

    inputs: Inputs
    low: StoredFloats
    high: StoredFloats
    margin: StoredFloats
    whitening: Scaling
    most_distance: float

    def judge(self, row: Floats) -> Strangeness:
        outside = _outside(row, self.low, self.high, self.margin)
        worst = int(np.argmax(outside))
        distance = float(_distance(self.whitening, self.inputs.derived(row[None])[0])[0]) / self.most_distance
        if outside[worst] > min(1, distance):
            seen = f"{self.low[worst]:.4g} to {self.high[worst]:.4g}"
            why = f"{self.inputs.names[worst]} is {row[worst]:.4g}, and was {seen} there"
        else:
            why = f"its inputs together are {distance * _DISTANCE_FACTOR:.1f} times as far out as is usual there"
        return Strangeness(max(float(outside[worst]), distance), why)


def fit_novelty(inputs: Inputs, rows: Floats, modules: Integers) -> tuple[Novelty, Flags]:
    """The tests, and which rows fail them when their module is left out."""
    derived, count = inputs.derived(rows)[0], len(np.unique(modules))
    folds = module_folds(modules, _FOLDS, np.random.default_rng(0))
    distance, outside = np.empty((2, len(rows)))
    for fold in np.unique(folds):
        out = folds == fold
        distance[out] = _distance(Scaling.fit(derived[~out], floor=_VARIANCE_FLOOR), derived[out])
        outside[out] = _outside(rows[out], *_extent(inputs, rows[~out], count)).max(axis=1)
    low, high, margin = _extent(inputs, rows, count)
    novelty = Novelty(
        inputs=inputs,
        low=low,
        high=high,
        margin=margin,
        whitening=Scaling.fit(derived, floor=_VARIANCE_FLOOR),
        most_distance=_DISTANCE_FACTOR * max(np.quantile(distance, _USUAL_QUANTILE), 1),
    )
    return novelty, (outside > 1) | (distance > novelty.most_distance)


def _extent(inputs: Inputs, rows: Floats, modules: int) -> tuple[Floats, Floats, Floats]:
    """Each input's range, and how far beyond it is still usual. Few modules understate a range."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    margin = np.maximum((0.3 + 6 / modules) * (high - low), 0.005 * inputs.magnitude(np.maximum(-low, high)))
    # Temperature has its own limit, in degrees.
    margin[[name == "temperature_c" for name in inputs.names]] = 1e3
    return low, high, np.maximum(margin, 1e-30)


def _outside(rows: Floats, low: Floats, high: Floats, margin: Floats) -> Floats:
    return np.maximum(low - rows, rows - high) / margin


def _distance(whitening: Scaling, derived: Floats) -> Floats:
    """Mahalanobis' distance, where 1 is the root mean square of the rows fitted."""
    return np.linalg.norm(whitening(derived), axis=1)
