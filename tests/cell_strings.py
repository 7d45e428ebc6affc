"""Simulated strings with known cells, and the capacity that they have after real balancing.

The cells are the bench simulator's, which have diffusion, arcs and heat that the analysis knows nothing of.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np

from battgrade.bench.simulator.battery import Battery
from battgrade.bench.simulator.lot import make_battery
from battgrade.records import ModuleType, Trace

RATED_AH = 50.0
LIMITS_V = {"nmc": (3.0, 4.2), "lfp": (2.5, 3.65)}


@dataclass(frozen=True)
class Case:
    chemistry: str = "nmc"
    series: int = 8
    low: float = 0.0
    """The share of the rating that cell 2 lacks in charge."""
    weak: float = 0.0
    """The share of the rating that `weak_cell` lacks in capacity."""
    weak_cell: int = 1
    scatter: float = 0.003
    """Of every cell's charge, as a share of the rating."""
    resistance_scatter: float = 0.05
    c_rate: float = 0.5
    hold: bool = True
    period_s: float = 10.0
    noise_v: float = 0.0005
    offset_v: float = 0.001
    dead_tap: int | None = None
    seed: int = 0

    @property
    def module(self):
        v_min, v_max = (self.series * volts for volts in LIMITS_V[self.chemistry])
        return ModuleType(rated_ah=RATED_AH, v_min=v_min, v_max=v_max, series=self.series)


def make_string(case):
    rng = np.random.default_rng([case.seed, 1])
    battery = make_battery(case.module, soh_pct=88, seed=case.seed)
    physics, number = battery.physics, np.arange(1, case.series + 1)
    capacity_ah = physics.capacity_ah - RATED_AH * case.weak * (number == case.weak_cell)
    factor = np.exp(rng.normal(0, case.resistance_scatter, case.series))
    physics = replace(
        physics,
        capacity_ah=capacity_ah,
        ohmic_ohm=physics.ohmic_ohm * factor,
        kinetic_ohm=physics.kinetic_ohm * factor[:, None],
    )
    lacking = 0.4 + case.low * (number == 2) + rng.normal(0, case.scatter, case.series)
    return Battery(physics, 1 - RATED_AH * lacking / capacity_ah)


def recorded(case):
    """The string's capacity test, as a cycler with imperfect taps would log it."""
    exact, rng = cycle(make_string(case), case), np.random.default_rng([case.seed, 2])
    cell_v = exact.cell_v + rng.normal(0, case.offset_v, case.series)
    cell_v = (cell_v + rng.normal(0, case.noise_v, cell_v.shape)).round(3)
    if case.dead_tap:
        cell_v[:, case.dead_tap - 1] = 0.0
    return replace(exact, cell_v=cell_v, voltage_v=exact.voltage_v + rng.normal(0, case.noise_v, len(exact)))


def true_gain_ah(case):
    """Charge every cell by itself until it is full, test the string again, and take the difference."""
    battery = make_string(case)
    before = cycle(battery, case)
    battery.soc = np.ones(case.series)
    battery.hold(-0.5 * RATED_AH, np.array([2400.0]))
    return _discharged_ah(cycle(battery, case)) - _discharged_ah(before)


def cycle(battery, case):
    """Rest, charge, rest, discharge and rest. Each direction ends when a cell reaches its limit."""
    parts, current_a = [_rest(battery, 300, case)], case.c_rate * RATED_AH
    for charge_a in np.geomspace(current_a, RATED_AH / 20, 14 if case.hold else 1):
        parts += _to_limit(battery, charge_a, case)
    parts += [_rest(battery, 900, case), *_to_limit(battery, -current_a, case), _rest(battery, 300, case)]
    starts = np.cumsum([0, *(part.time_s[-1] for part in parts[:-1])])
    return Trace.concat(
        [replace(part, time_s=part.time_s + at) for part, at in zip(parts, starts, strict=True)]
    )


def _discharged_ah(trace):
    return -float(np.minimum(trace.current_a[1:], 0) @ np.diff(trace.time_s)) / 3600


def _rest(battery, seconds, case):
    return battery.hold(0.0, np.arange(case.period_s, seconds + 1, case.period_s))


def _to_limit(battery, current_a, case):
    (v_min, v_max), parts = LIMITS_V[case.chemistry], []
    fine_s = np.arange(1.0, 121.0)
    while True:
        cells = copy.copy(battery).hold(current_a, fine_s).cell_v
        past = cells.max(axis=1) >= v_max if current_a > 0 else cells.min(axis=1) <= v_min
        end_s = fine_s[past.argmax() if past.any() else -1]
        parts.append(
            battery.hold(current_a, np.append(np.arange(case.period_s, end_s, case.period_s), end_s))
        )
        if past.any():
            return parts


def drawn_case(seed):
    """A string and a test of any kind that the analysis is meant for."""
    rng = np.random.default_rng([seed, 3])
    series, fault = int(rng.choice([2, 3, 4, 6, 8, 12, 16, 24, 45, 100])), rng.integers(6)
    return Case(
        chemistry=("nmc", "lfp")[seed % 2],
        series=series,
        low=rng.uniform(0.02, 0.2) * (0, 1, 0, 1, 1, -1)[fault],
        weak=rng.uniform(0.05, 0.2) * (fault in (2, 3, 4)),
        weak_cell=2 if fault == 3 else 1,
        scatter=rng.choice([0.002, 0.01, 0.02]),
        resistance_scatter=rng.choice([0.03, 0.1, 0.2]),
        c_rate=rng.choice([0.2, 0.5, 1.0]),
        hold=rng.random() < 0.75,
        period_s=rng.choice([2.0, 10.0, 30.0, 60.0]),
        noise_v=rng.choice([0.0003, 0.001, 0.002]),
        offset_v=rng.choice([0.0005, 0.001, 0.003]),
        dead_tap=int(rng.integers(1, series + 1)) if rng.random() < 0.15 else None,
        seed=seed,
    )
