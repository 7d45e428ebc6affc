"""The risk that a grade from an estimate is wrong, and how much of it one measurement may carry."""

from __future__ import annotations

import numpy as np

from battgrade.estimators.parts import Integers, module_weights
from battgrade.estimators.soh.conformal import Errors
from battgrade.grading.table import GradeTable
from battgrade.records import Floats

# Safe modules must not pay for a gamble on another one, and the next lot may hold fewer of them.
_MOST_TIMES_TARGET = 4.0
_MOST_RISK = 0.25
# A small calibration that understates its errors by chance also grades more, so it aims a little lower.
_CAUTION_MODULES = 5


def grade_bands(soh_pct: Floats, table: GradeTable) -> Integers:
    """0 for `reject`, 1 for the worst grade, and so on. A value on a boundary takes the higher grade."""
    return np.searchsorted(table.boundaries_pct[::-1], soh_pct + 1e-9, side="right")


def misgrade_risk(errors: Errors, soh_pct: Floats, doubt: Floats, table: GradeTable) -> Floats:
    """The chance that the true SOH is in another grade than each estimate."""
    edges, band = np.array([-np.inf, *table.boundaries_pct[::-1], np.inf]), grade_bands(soh_pct, table)
    below, above = soh_pct - edges[band], edges[band + 1] - soh_pct
    return errors.chance_beyond(below, doubt) + errors.chance_beyond(above, doubt)


def highest_limit(table: GradeTable) -> float:
    """The most risk that one grade may carry, however safe the others are."""
    target = table.max_misgrade_pct / 100
    return min(target * _MOST_TIMES_TARGET, max(target, _MOST_RISK))


def risk_limit(errors: Errors, table: GradeTable) -> float:
    """The most risk at which a measurement is graded.

    It is the highest that keeps the share of wrong grades within the target on the calibration's held-out
    modules, both as expected and as counted. The count may be one module over, which is its resolution.
    """
    target = table.max_misgrade_pct / 100
    risk = misgrade_risk(errors, errors.estimate, errors.doubt, table)
    wrong = grade_bands(errors.estimate, table) != grade_bands(errors.measured, table)
    order, weights = np.argsort(risk), module_weights(errors.modules)
    allowed = target * np.cumsum(weights[order])
    margin = weights.sum() / (weights.sum() + _CAUTION_MODULES)
    as_expected = (np.cumsum((weights * risk)[order]) <= margin * allowed) | (risk[order] <= target)
    as_counted = np.cumsum((weights * wrong)[order]) <= allowed + 1
    passed = np.flatnonzero(as_expected & as_counted)
    taken = passed[-1] + 1 if len(passed) else 0
    last, following = np.concatenate([[0], risk[order], [np.inf]])[taken : taken + 2]
    # Between two modules' risks nothing was seen. Up to the target itself no averaging is needed.
    limit = max((last + following) / 2 if taken else 0, min(target, np.nextafter(following, 0)))
    return float(min(limit, highest_limit(table)))
