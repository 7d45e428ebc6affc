"""What a perfect instrument would find. It shares no code with the runner, so it is a check on the runner."""

from __future__ import annotations

import copy

import numpy as np
import polars as pl

from battgrade.bench.protocol import CapacityTest
from battgrade.bench.simulator.battery import Battery
from battgrade.bench.simulator.lot import LotSettings, make_module, module_ids
from battgrade.records import ModuleType


def truth_table(module: ModuleType, lot: LotSettings, seed: int, size: int) -> pl.DataFrame:
    """The `truth` table. Nothing that grades may read it."""
    made = [make_module(module, lot, seed, index) for index in range(size)]
    capacity_ah = np.array([true_capacity_ah(each.battery, module) for each in made])
    columns = {
        "module_id": module_ids(size),
        "capacity_ah": capacity_ah,
        "soh_pct": 100 * capacity_ah / module.rated_ah,
    }
    return pl.DataFrame(columns | {"defect": pl.Series([each.defect for each in made], dtype=pl.String)})


def true_capacity_ah(battery: Battery, module: ModuleType) -> float:
    """The capacity under the published test, leaving `battery` as it is."""
    battery, test = copy.copy(battery), CapacityTest()
    # Ever smaller currents, each run to the limit, are a voltage hold in the limit of small steps.
    for c_rate in np.geomspace(test.charge_c, test.taper_c, 40):
        _run_to_limit(battery, module, c_rate * module.rated_ah, block_s=120)
    battery.hold(0.0, np.array([test.rest.duration_s]))
    current_a = test.discharge_c * module.rated_ah
    return current_a * _run_to_limit(battery, module, -current_a, block_s=300) / 3600


def _run_to_limit(battery: Battery, module: ModuleType, current_a: float, block_s: float) -> float:
    """Hold the current until some cell is at its limit, and return the seconds that took."""
    times_s, elapsed_s = np.linspace(block_s / 30, block_s, 30), 0.0
    while True:
        cells = copy.copy(battery).hold(current_a, times_s).cell_v
        assert cells is not None
        past = (
            cells.max(axis=1) - module.cell_v_max if current_a > 0 else module.cell_v_min - cells.min(axis=1)
        )
        if past[-1] >= 0:
            last_s = float(np.interp(0.0, np.maximum.accumulate(past), times_s)) if past[0] < 0 else 0.0
            battery.hold(current_a, np.array([last_s]))
            return elapsed_s + last_s
        battery.hold(current_a, times_s[-1:])
        elapsed_s += block_s
