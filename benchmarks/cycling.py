"""Capacity, pulses and OCV prediction on real cycler logs, each published method beside the default."""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

from battgrade.cycling.analysis import analyse
from battgrade.cycling.capacity import find_discharges
from battgrade.cycling.log import Log
from battgrade.cycling.pulses.fit import PulseSettings
from battgrade.cycling.rests import RestSettings, find_rests
from battgrade.readers.measurement import read
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
LEAF, M50, PANASONIC = "leaf-cell", "lgm50", "panasonic-18650pf"


@cache
def load(name):
    """A set's logs, each with what is expected of it."""
    folder = DATA / "cycling" / name
    facts = json.loads((folder / "expected.json").read_text())
    module = ModuleType(
        rated_ah=facts["rated_capacity_ah"], v_min=facts["voltage_min_v"], v_max=facts["voltage_max_v"]
    )
    files = {f: own for f, own in facts["files"].items() if {"discharges", "pulses"} & set(own)}
    return [(Log(read(folder / file).trace, module, file), own) for file, own in files.items()]


def report(met, text):
    print(f"{'ok    ' if met else 'MISSED'} {text}")
    return bool(met)


def capacity():
    for name in (LEAF, "leaf-module", "calce-cs2"):
        errors, plain = [], []
        for log, expected in load(name):
            complete = [each for each in log.discharges if each.complete]
            for found, counter in zip(complete, expected.get("discharges", []), strict=True):
                part = log.trace[found.rows]
                errors.append(found.capacity_ah / counter["capacity_ah"] - 1)
                plain.append(-np.trapezoid(part.current_a, part.time_s) / 3600 / counter["capacity_ah"] - 1)
        worst, worst_plain = (100 * np.abs(each).max() for each in (errors, plain))
        text = (
            f"{name}: worst of {len(errors)} capacities {worst:.3f} % (plain trapezoid {worst_plain:.3f} %)"
        )
        yield report(worst <= 0.1, f"{text}; target 0.1 %")
    weakest = [log.discharges[0].weakest_cell for log, _ in load("leaf-module")]
    yield report(set(weakest) == {1}, f"leaf-module: weakest cell groups {weakest}; target 1")


def used_lot():
    folder, errors = DATA / "batches" / "a123-lfp", []
    module = ModuleType(rated_ah=2.5, v_min=2.0, v_max=3.6)
    for cell, true_ah in pl.read_csv(folder / "expected.csv").select("module_id", "capacity_ah").rows():
        path = folder / "Char-dis-data" / f"Char-dis-Cell{cell}.xlsx"
        found = find_discharges(read(path, ReadSettings(sample_period_s=2)).trace, module)
        (complete,) = (each for each in found if each.complete)
        errors.append(100 * abs(complete.capacity_ah / true_ah - 1))
    yield report(
        max(errors) <= 0.3, f"a123-lfp: worst of {len(errors)} capacities {max(errors):.3f} %; target 0.3 %"
    )


def cut_logs():
    """How often a real discharge still passes for complete once its log has lost a part."""
    whole = [
        (log, next(each for each in log.discharges if each.complete))
        for name in (LEAF, "leaf-module", "calce-cs2", M50, PANASONIC)
        for log, expected in load(name)
        if "discharges" in expected
    ]
    for where in ("start", "middle", "end"):
        passed = {}
        for lost_pct in (2, 5, 10, 20):
            passed[lost_pct] = 0
            for log, found in whole:
                done = 100 * (log.trace.time_s - found.start_s) / (found.end_s - found.start_s)
                kept = {
                    "start": done > lost_pct,
                    "middle": abs(done - 50) > lost_pct / 2,
                    "end": done < 100 - lost_pct,
                }
                left = find_discharges(log.trace[kept[where] & (done < 101)], log.module)
                passed[lost_pct] += any(
                    each.complete and each.capacity_ah < 0.995 * found.capacity_ah for each in left
                )
        counts = ", ".join(f"{count} with {lost} % lost" for lost, count in passed.items())
        print(f"       short but called complete, of {len(whole)} cut at the {where}: {counts}")


def pulses():
    methods = {
        "default": {},
        "one pair": {"rc_pairs": 1},
        "two pairs": {"rc_pairs": 2},
        "reading": {"method": "reading"},
    }
    for name, target_mv in ((LEAF, 1), (M50, 1), (PANASONIC, 3)):
        pulsed = [(log, expected["pulses"]) for log, expected in load(name) if "pulses" in expected]
        right = sum(
            counts
            == {
                "discharge": sum(p.current_a < 0 for p in log.pulses),
                "charge": sum(p.current_a > 0 for p in log.pulses),
            }
            for log, counts in pulsed
        )
        yield report(right == len(pulsed), f"{name}: pulse counts right in {right} of {len(pulsed)} files")
        logs = [log for log, _ in load(name) if "25degc" in log.name]
        rmse_mv = {
            method: 1000 * analyse(logs, PulseSettings(**keys)).tables["pulses"]["rmse_v"].median()
            for method, keys in methods.items()
        }
        text = ", ".join(f"{method} {value:.2f}" for method, value in rmse_mv.items())
        yield report(
            rmse_mv["default"] <= target_mv, f"{name}: median RMSE at 25 °C in mV: {text}; target {target_mv}"
        )


def ocv_errors(name, limit, method):
    """Per long rest: the error in mV from its first 300 s, the last reading's, and whether the interval holds."""
    rows, settings = [], RestSettings(method=method, window_s=300)
    for log, _ in load(name):
        for rest in find_rests(log.trace, log.module, settings):
            if rest.after and rest.duration_s > 1100 and (rest.after if rest.at_limit else None) == limit:
                part, true_v = log.trace[rest.rows], rest.last_v
                last_v = part.voltage_v[part.time_s - rest.start_s <= 300.6][-1]
                covered = rest.ocv.low_v <= true_v <= rest.ocv.high_v
                rows.append((1000 * abs(rest.ocv.ocv_v - true_v), 1000 * abs(last_v - true_v), covered))
    return np.transpose(rows)


def ocv():
    places = {None: "mid SOC", "discharge": "after cut-off", "charge": "after full charge"}
    for name, limit in [
        (LEAF, None),
        (PANASONIC, None),
        *((n, k) for k in ("discharge", "charge") for n in (LEAF, M50)),
    ]:
        error, last, covered = ocv_errors(name, limit, "power_law")
        median, within = np.median(error), np.mean(error <= 10)
        text = (
            f"{name}, {len(error)} rests {places[limit]}: median {median:.1f} mV (Thevenin "
            f"{np.median(ocv_errors(name, limit, 'thevenin')[0]):.1f}, last reading {np.median(last):.1f}), "
            f"{within:.0%} within 10 mV, {covered.mean():.0%} covered"
        )
        if limit:
            print(f"       {text}")
        else:
            met = median <= min(2.5, np.median(last) / 2) and within >= 0.95 and covered.mean() >= 0.8
            yield report(met, f"{text}; targets 2.5 mV and half the last reading, 95 %, 80 %")


if __name__ == "__main__":
    results = [*capacity(), *used_lot(), *pulses(), *ocv()]
    cut_logs()
    sys.exit(not all(results))
