"""The search for each spectrum's best fit: many starts, a few steps each, and the best of them to the end."""

from __future__ import annotations

import numpy as np

from battgrade.eis.batch import Stack
from battgrade.eis.circuit import Circuit
from battgrade.eis.network import impedance
from battgrade.eis.solver import Problem
from battgrade.eis.starts import starting_values
from battgrade.records import Floats

# A search is a list of heats: (how many of the best sets go on, the steps that each then gets).
_QUICK = ((3, 7), (1, 80))
_THOROUGH = ((24, 10), (8, 20), (3, 150))
# Residuals whose sum of squares is within this factor of their own point-to-point noise are only noise.
_WHITE = 1.1
# An arc below this share of the smallest |Z| is absent, and has no time constant to be ordered by.
_ABSENT = 1e-5


def best_fit(circuit: Circuit, stack: Stack) -> Floats:
    """The best parameter set for each spectrum. Those that leave more than noise get a wider search."""
    x, score = _race(circuit, stack, _QUICK)
    residual = (impedance(circuit.root, x, stack.grids) - stack.z_ohm) * stack.weight
    doubtful = np.flatnonzero(score > _WHITE * stack.noise_cost(residual) + 1e-18)
    if len(doubtful):
        other, other_score = _race(circuit, stack[doubtful], _THOROUGH, x[doubtful])
        better = other_score < score[doubtful]
        x[doubtful[better]] = other[better]
    return _in_order(circuit, x, stack.weight.max(axis=1))


def out_of_order(circuit: Circuit, x: Floats) -> Floats:
    """1 where an arc is slower than one written after it, else 0."""
    if not circuit.keep_order or len(circuit.arcs) < 2 or circuit.arcs in circuit.like_arcs:
        return np.zeros(x.shape[:-1])
    log_tau = np.stack([arc.log_tau(_in_order(circuit, x, np.inf)) for arc in circuit.arcs], axis=-1)
    return (np.diff(log_tau, axis=-1) < 0).any(axis=-1).astype(float)


def _race(
    circuit: Circuit, stack: Stack, heats: tuple[tuple[int, int], ...], known: Floats | None = None
) -> tuple[Floats, Floats]:
    problem, each = Problem.of(circuit, stack), np.arange(len(stack))
    x = starting_values(circuit, stack, heats[0][0])
    if known is not None:
        x = np.concatenate([known[:, None], x], axis=1)
    for count, steps in heats:
        x = x[:, :count]
        moved, cost = problem.descend(x.reshape(-1, x.shape[2]), each.repeat(x.shape[1]), steps)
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
