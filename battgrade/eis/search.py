"""The search for each spectrum's best fit: many starts, a few steps each, and the best of them to the end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from battgrade.eis.batch import Stack
from battgrade.eis.circuit import Circuit
from battgrade.eis.network import impedance
from battgrade.eis.solver import Problem
from battgrade.eis.starts import starting_values
from battgrade.records import Floats

# A search is a list of heats: (how many of the best sets go on, the steps that each then gets).
_QUICK = ((3, 6), (1, 60))
_THOROUGH = ((12, 8), (4, 12), (2, 120))
# Minima multiply with the parameters, so past this many the thorough search is doubled.
_FEW_PARAMETERS = 9
# Residuals whose sum of squares is within this factor of their own point-to-point noise are only noise.
_WHITE = 1.1
# An arc below this share of the smallest |Z| is absent, and has no time constant to be ordered by.
_ABSENT = 1e-5


def best_fit(circuit: Circuit, stack: Stack) -> Floats:
    """The best parameter set for each spectrum. Those that leave more than noise get a wider search."""
    width = 1 if circuit.free.sum() <= _FEW_PARAMETERS else 2
    x, score = _race(circuit, stack, starting_values(circuit, stack, _QUICK[0][0]), _QUICK)
    residual = (impedance(circuit.root, x, stack.grids) - stack.z_ohm) * stack.weight
    doubtful = np.flatnonzero(score > _WHITE * stack.noise_cost(residual) + 1e-18)
    if len(doubtful):
        part, heats = stack[doubtful], [(count * width, steps) for count, steps in _THOROUGH]
        others = starting_values(circuit, part, heats[0][0])[:, 1:]
        other, other_score = _race(circuit, part, np.concatenate([x[doubtful, None], others], axis=1), heats)
        better = other_score < score[doubtful]
        x[doubtful[better]] = other[better]
    return _in_order(circuit, x, stack.weight.max(axis=1))


def out_of_order(circuit: Circuit, x: Floats) -> NDArray[np.bool_]:
    """Where an arc is slower than one written after it, and the two cannot trade places."""
    if not circuit.keep_order or len(circuit.arcs) < 2 or circuit.arcs in circuit.like_arcs:
        return np.zeros(len(x), bool)
    ordered = _in_order(circuit, x, np.inf)
    log_tau = np.column_stack([arc.log_tau(ordered) for arc in circuit.arcs])
    return (np.diff(log_tau, axis=-1) < 0).any(axis=-1)


def below_band(circuit: Circuit, x: Floats, lowest_log_omega: Floats) -> NDArray[np.bool_]:
    """Where an arc peaks below the lowest frequency, so that it may be standing in for diffusion."""
    slowest = np.max([np.full(len(x), -np.inf), *(arc.log_tau(x) for arc in circuit.arcs)], axis=0)
    return slowest > -lowest_log_omega


def _race(
    circuit: Circuit, stack: Stack, x: Floats, heats: Sequence[tuple[int, int]]
) -> tuple[Floats, Floats]:
    """The best of spectra × starts × parameters, with its score: the sum of squares and any penalty."""
    problem, each = Problem.of(circuit, stack), np.arange(len(stack))
    for count, steps in heats:
        x = x[:, :count]
        rows = each.repeat(x.shape[1])
        moved, cost = problem.descend(x.reshape(-1, x.shape[2]), rows, steps)
        if circuit.arcs_in_band:
            cost *= 1 + below_band(circuit, moved, stack.log_omega.min(axis=1)[rows])
        score = (cost + 1e3 * stack.points * out_of_order(circuit, moved)).reshape(x.shape[:2])
        rank = each[:, None], np.argsort(score, axis=1, kind="stable")
        x, score = moved.reshape(x.shape)[rank], score[rank]
    return x[:, 0].copy(), score[:, 0]


def _in_order(circuit: Circuit, x: Floats, weight: Floats | float) -> Floats:
    """Like arcs sorted by time constant, fastest first."""
    ordered = x.copy()
    for arcs in circuit.like_arcs:
        slots = np.array([arc.slots for arc in arcs])
        present = np.exp(x[:, slots[:, 0]]) * np.reshape(weight, (-1, 1)) > _ABSENT
        log_tau = np.where(present, np.column_stack([arc.log_tau(x) for arc in arcs]), -np.inf)
        source = slots[np.argsort(log_tau, axis=1, kind="stable")].reshape(len(x), -1)
        ordered[:, slots.ravel()] = np.take_along_axis(x, source, axis=1)
    return ordered
