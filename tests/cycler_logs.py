"""Cycler logs of a simulated battery with a known circuit. None of the product's code is used."""

import math
from dataclasses import dataclass, field

import numpy as np

from battgrade.records import ModuleType, Trace

NMC = ([0, 2, 5, 10, 30, 50, 70, 90, 100], [2.95, 3.25, 3.42, 3.5, 3.63, 3.72, 3.9, 4.08, 4.2])
LFP = ([0, 2, 6, 15, 40, 70, 96, 99, 100], [2.4, 2.9, 3.17, 3.23, 3.285, 3.305, 3.33, 3.39, 3.6])
CELL = ModuleType(rated_ah=10, v_min=3.0, v_max=4.2)
LFP_CELL = ModuleType(rated_ah=10, v_min=2.5, v_max=3.6)


@dataclass
class Cycler:
    """Logs a row at the end of each period. Each method runs one step and returns the cycler."""

    soc: float = 100.0
    capacities_ah: tuple = (9.0,)
    curve: tuple = NMC
    r0: float = 0.005
    pairs: tuple = ((0.003, 20.0),)
    period_s: float = 5.0
    time_s: float = 0.0
    moved_ah: float = 0.0
    """By the last step."""
    rows: list = field(default_factory=list)

    def __post_init__(self):
        self.socs = np.full(len(self.capacities_ah), float(self.soc))
        self.polarisation = [0.0] * len(self.pairs)

    def cells(self, current):
        over = 0.2 * np.maximum(self.socs - 100, 0) + 0.5 * np.minimum(self.socs, 0)
        return np.interp(self.socs, *self.curve) + over + self.r0 * current + sum(self.polarisation)

    def tick(self, current, period_s):
        self.time_s += period_s
        self.moved_ah += current * period_s / 3600
        self.socs = self.socs + current * period_s / 36 / np.array(self.capacities_ah)
        self.polarisation = [
            ohm * current + (volts - ohm * current) * math.exp(-period_s / tau_s)
            for volts, (ohm, tau_s) in zip(self.polarisation, self.pairs, strict=True)
        ]
        self.rows.append((self.time_s, current, self.socs[0], *self.cells(current)))

    def run(self, current, seconds=math.inf, until_v=None, period_s=None):
        """A constant current for a time, or until a cell reaches a voltage."""
        period_s, end_s, self.moved_ah = period_s or self.period_s, self.time_s + seconds, 0.0
        while self.time_s < end_s - 1e-6:
            self.tick(current, period_s)
            if until_v is not None and (np.sign(current) * (self.cells(current) - until_v)).max() >= 0:
                break
        return self

    def rest(self, seconds, period_s=None):
        return self.run(0.0, seconds, period_s=period_s)

    def charge(self, top_v=4.2, end_a=0.5, current=5.0):
        """CC-CV, regulated on the highest cell."""
        self.run(current, until_v=top_v)
        while current > end_a:
            current = max(min(current, (top_v - self.cells(0.0).max()) / self.r0), 0.8 * current)
            self.tick(current, self.period_s)
        return self

    def hppc(self, levels=9):
        for _ in range(levels):
            self.rest(900, 15).run(-20, 10, period_s=0.25).rest(60, 1).run(15, 10, period_s=0.25).rest(60, 1)
            self.run(-10, 310)
        return self.rest(900, 15).run(-2, until_v=3.0).rest(900, 15)

    def drive(self, seconds, seed=0, periods_s=(1.0,), mean_a=-4.0):
        rng, end_s = np.random.default_rng(seed), self.time_s + seconds
        while self.time_s < end_s:
            current = mean_a + rng.uniform(-12, 12)
            for _ in range(rng.integers(3, 60)):
                self.tick(current, rng.choice(periods_s))
        return self

    @property
    def true_soc(self):
        return np.array(self.rows)[:, 2]

    def trace(self, noise_v=0.0, noise_a=0.0, offset_a=0.0):
        table, rng = np.array(self.rows), np.random.default_rng(1)
        cells = table[:, 3:] + rng.normal(0, noise_v, table[:, 3:].shape)
        current = table[:, 1] + offset_a + rng.normal(0, noise_a, len(table))
        return Trace(table[:, 0], current, cells.sum(axis=1), cell_v=cells if cells.shape[1] > 1 else None)


def save(trace, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(trace.to_frame().write_csv(), encoding="utf-8")
    return path
