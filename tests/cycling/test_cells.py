"""Strings with cell voltages: when they are full and empty, and what their imbalance costs."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from cell_strings import RATED_AH, Case, recorded, true_gain_ah
from cycler_logs import LFP, NMC, Cycler

import battgrade
from battgrade.cycling.log import Log
from battgrade.grading.balance import Balance, balance
from battgrade.records import ModuleType

LFP_STRING = ModuleType(rated_ah=10, v_min=10, v_max=14.6, series=4)
NMC_STRING = ModuleType(rated_ah=10, v_min=12, v_max=16.8, series=4)
TARGET_AH = 0.015 * RATED_AH


def string(socs, curve=LFP, capacities_ah=(9, 9, 9, 9), **keys):
    cycler = Cycler(capacities_ah=capacities_ah, curve=curve, **keys)
    cycler.socs = np.array(socs, dtype=float)
    return cycler.rest(60)


def discharged(cycler):
    module = LFP_STRING if cycler.curve is LFP else NMC_STRING
    return Log(cycler.rest(600).run(-5, until_v=module.cell_v_min).rest(60).trace(), module)


def judged(log):
    last = log.discharges[-1]
    return balance(SimpleNamespace(capacity=(log, last) if last.complete else None, module=log.module), 90)


@pytest.mark.parametrize(
    "cycler",
    [
        string([60, 54, 55, 54]).run(5, until_v=3.65),
        string([60, 54, 55, 54]).run(5, until_v=3.6),
        string([98.6, 98, 98.2, 98]).run(5, until_v=3.65),
        string([60, 60, 60, 60]).charge(top_v=3.55),
        string([60, 54, 55, 54], NMC, r0=0.012).run(5, until_v=4.2),
    ],
)
def test_a_charge_that_one_cell_ends_is_full_and_so_is_a_hold_at_3_55_volts(cycler):
    assert discharged(cycler).discharges[-1].complete


@pytest.mark.parametrize(
    "cycler",
    [
        string([40, 34, 35, 34]).run(5, 1800),
        string([40, 40, 40, 40]).charge(top_v=3.32),
        string([40, 40, 40, 40], r0=0.02).run(10, until_v=3.53),
        string([80, 80, 80, 80], r0=0.03).run(10, 20),
        string([60, 54, 55, 54], NMC).run(5, until_v=4.1),
        string([40, 40, 40, 40], NMC, r0=0.012).run(10, until_v=4.2),
    ],
)
def test_a_partial_charge_of_a_string_is_not_full(cycler):
    assert "did not start from full" in discharged(cycler).discharges[-1].why_incomplete


@pytest.mark.parametrize(("curve", "soc", "limit_v"), [(LFP, 60, 3.65), (NMC, 40, 4.2)])
def test_a_bad_joint_that_trips_one_cells_limit_does_not_make_a_string_full(curve, soc, limit_v):
    log = discharged(string([soc] * 4, curve).run(5, 1200))
    joint_ohm = (limit_v - log.trace.cell_v.max()) / 5
    drop_v = np.outer(np.maximum(log.trace.current_a, 0), [0, joint_ohm, 0, 0])
    trace = replace(
        log.trace, cell_v=log.trace.cell_v + drop_v, voltage_v=log.trace.voltage_v + drop_v.sum(1)
    )
    assert "did not start from full" in Log(trace, log.module).discharges[-1].why_incomplete


@pytest.mark.parametrize(("held_v", "complete"), [(2.7, True), (3.0, False)])
def test_iron_phosphate_held_just_above_its_cut_off_is_empty(held_v, complete):
    cycler = string([60] * 4).charge(top_v=3.6).rest(600)
    for current in (-5, -2, -0.5):
        cycler.run(current, until_v=held_v)
    (discharge,) = Log(cycler.rest(60).trace(), LFP_STRING).discharges
    assert discharge.complete is complete


@pytest.mark.parametrize(("reading_v", "from_row"), [(0.0, -3), (2.4, 0), (5.0, 0)])
def test_a_tap_that_drops_out_or_sticks_ends_no_discharge(reading_v, from_row):
    trace = string([60] * 4, NMC).charge().rest(600).run(-5, 3000).trace()
    trace.cell_v[from_row:, 2] = reading_v
    assert "above the cut-off" in Log(trace, NMC_STRING).discharges[-1].why_incomplete


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize(
    ("keys", "fault", "said"),
    [
        ({}, None, ""),
        ({"low": 0.1, "period_s": 60.0}, "unbalanced", "Cell 2 is out of balance"),
        ({"low": 0.06, "series": 2, "noise_v": 0.002}, "unbalanced", "Cell 2 is out of balance"),
        ({"weak": 0.15, "series": 45}, "weak", "Cell 1 is weak"),
        ({"weak": 0.12, "weak_cell": 2, "low": 0.08}, "weak and unbalanced", "Cell 2 is weak"),
        ({"weak": 0.1, "weak_cell": 2, "low": 0.14, "series": 16}, "weak and unbalanced", "Cell 2 is weak"),
        ({"low": -0.15, "c_rate": 1.0, "resistance_scatter": 0.2}, "unbalanced", "less charge than cell 2"),
        ({"weak": 0.2, "low": 0.1, "c_rate": 1.0, "hold": False, "series": 3}, "weak", "Cell 1 is weak"),
        ({"low": 0.08, "dead_tap": 5}, "unbalanced", "The tap of cell 5"),
    ],
)
def test_the_gain_from_balancing_is_found_and_the_cell_is_named(chemistry, keys, fault, said):
    case = Case(chemistry, **keys)
    found, truth_ah = judged(Log(recorded(case), case.module)), max(true_gain_ah(case), 0)
    assert found.row["recoverable_ah"] == pytest.approx(truth_ah, abs=TARGET_AH)
    assert found.row["recoverable_low_ah"] <= found.row["recoverable_ah"] <= found.row["recoverable_high_ah"]
    assert found.row["cell_fault"] == fault and said in " ".join(found.notes)
    assert [cell["cell"] for cell in found.cells] == list(range(1, case.series + 1))


@pytest.mark.parametrize("curve", [NMC, LFP])
@pytest.mark.parametrize(
    ("socs", "capacities_ah"),
    [
        ([50] * 4, (9,) * 4),
        ([50, 38, 50, 50], (9,) * 4),
        ([50, 50, 62, 50], (9,) * 4),
        ([50, 45, 50, 50], (9, 9, 8, 9)),
    ],
)
def test_another_simulators_strings_give_the_same(curve, socs, capacities_ah):
    top_v, balanced = curve[1][-1], 100 - 450 / np.array(capacities_ah)  # Each cell lacks 4.5 Ah.
    logs = [discharged(string(each, curve, capacities_ah).charge(top_v, 0.3)) for each in (socs, balanced)]
    gain_ah = logs[1].discharges[-1].capacity_ah - logs[0].discharges[-1].capacity_ah
    row = judged(logs[0]).row
    assert row["recoverable_ah"] == pytest.approx(gain_ah, abs=0.15)
    assert row["recoverable_low_ah"] - 0.01 <= gain_ah <= row["recoverable_high_ah"]


@pytest.mark.parametrize("hold", [True, False])
def test_a_note_tells_when_a_charge_that_one_cell_ended_leaves_the_capacity_low(hold):
    case = Case(series=4, low=0.14, c_rate=1.0, hold=hold)
    notes = " ".join(judged(Log(recorded(case), case.module)).notes)
    assert ("no hold followed" in notes) is not hold


def test_missing_cell_voltages_give_nothing_or_say_what_is_lacking():
    case = Case(low=0.1)
    trace = recorded(case)
    assert (
        judged(Log(replace(trace, cell_v=None, voltage_v=trace.cell_v.max(axis=1) * 8), case.module))
        == Balance()
    )
    trace.cell_v[:, [4, 5]] = np.nan
    found = judged(Log(trace, case.module))
    assert found.row["recoverable_low_ah"] == 0 and "Only 6 of the 8 cells" in found.notes[-1]


def test_the_real_packs_are_all_graded_at_the_cyclers_capacity(data, tmp_path):
    folder = data / "batches" / "lfp-45s"
    module = {"rated_ah": 176, "v_min": 112.5, "v_max": 164.25, "series": 45}
    modules = battgrade.grade(folder / "logs", tmp_path, module=module)["modules"].sort("module_id")
    expected = pl.read_csv(folder / "expected.csv").sort("module_id")
    assert modules["module_id"].to_list() == expected["module_id"].to_list()
    assert modules["grade"].to_list() == ["A"] * 13
    assert modules["capacity_ah"].to_list() == pytest.approx(expected["capacity_ah"].to_list(), rel=0.003)
    assert pl.read_parquet(tmp_path / "cells.parquet").height == 13 * 45
