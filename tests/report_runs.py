"""Made-up run folders, laid out as `grade` leaves them, for the tests and the benchmark of the report."""

import numpy as np
import polars as pl

from battgrade import presets
from battgrade.grading.table import GradeTable
from battgrade.store.files import write_json
from battgrade.store.run import start_run
from battgrade.store.tables import write_table

GRADING = {
    "grades": {
        "A": {"min_soh_pct": 80, "max_resistance_ratio": 2.5, "max_self_discharge_mv_per_day": 2},
        "B": {"min_soh_pct": 70, "max_resistance_ratio": 3.0, "appearance": ["ok", "scratched"]},
        "C": {"min_soh_pct": 60, "max_resistance_ratio": 5.0, "max_resistance_ohm": 0.052},
    }
}


def graded_modules(count, seed=0, estimated_share=0.0):
    """Rows of a `modules` table for 32 Ah modules."""
    random, grades = np.random.default_rng(seed), GradeTable.parse(GRADING)
    rows = []
    for index in range(count):
        soh, ohm, volts = random.uniform(55, 95), random.uniform(0.012, 0.02), random.normal(14.6, 0.06)
        estimated = random.random() < estimated_share
        half, grade = 3.0 if estimated else 0.3, grades.by_soh(soh)
        ends = {"": soh, "_low": soh - half, "_high": soh + half}
        rows.append(
            {"module_id": f"M{index + 1:03d}", "status": "graded", "grade": grade}
            | {"reason": f"{grade}: SOH {soh:.1f} %", "soh_source": "estimated" if estimated else "measured"}
            | {f"soh{end}_pct": value for end, value in ends.items()}
            | {f"capacity{end}_ah": 0.32 * value for end, value in ends.items()}
            | {"energy_wh": None if estimated else 4.7 * soh, "resistance_ohm": ohm, "ocv_v": volts}
            | {"resistance_source": "pulse", "resistance_ratio": ohm / 0.013, "arrival_ocv_v": volts - 0.1}
            | {"soc_pct": 35.0, "soc_low_pct": 34.0, "soc_high_pct": 36.0, "soc_source": "coulomb"}
            | {"imbalance_mv": 14.0, "weakest_cell": 2, "self_discharge_mv_per_day": None, "notes": None}
            | {"temperature_c": 25.2, "test_c_rate": None if estimated else 0.2, "appearance": "ok"}
            | {"channel": str(index % 4 + 1), "tested_at": "2026-03-02T21:14:05+01:00", "audit": False}
            | {"channel_hours": 0.3 if estimated else 9.6, "channel_hours_saved": 9.3 if estimated else 0.0}
        )
    return rows


def write_run(folder, rows, *, config=None, spectra=1, points=60, pack=(2, 2), **summary):
    """Write a run folder round `rows`. `summary` replaces entries of `summary.json`."""
    start_run(folder, "grade", config or {"seed": 0})
    modules = pl.DataFrame(rows, infer_schema_length=None)
    write_table(folder, "modules", modules)
    tested = [row for row in rows if row.get("capacity_ah") and row.get("resistance_ohm")]
    _write_curves(folder, [row for row in tested if row["soh_source"] == "measured"])
    _write_fits(folder, tested, spectra, points)
    write_packs(folder, [row for row in tested if row["grade"] not in (None, "reject")], *pack)
    standard = {
        "format_version": 1,
        "name": folder.name,
        "source": "simulated",
        "module": presets.load("module", "paper_4s1p"),
        "protocol": "full",
        "grading": GRADING,
        "circuit": "two_arc",
        "confidence_pct": 90,
        "reference_resistance_ohm": 0.013,
        "channel_hours": sum(row.get("channel_hours") or 0 for row in rows),
        "channel_hours_saved": sum(row.get("channel_hours_saved") or 0 for row in rows) or None,
        "warnings": [],
        "notes": [],
        "skipped": [],
    }
    write_json(folder / "summary.json", standard | summary)
    return folder


def write_cells(folder, rows, series):
    """A `cells` table in which cell 2 of the first module is out of balance."""
    random, count = np.random.default_rng(0), len(rows) * series
    cells = {
        "module_id": np.repeat([row["module_id"] for row in rows], series),
        "cell": np.tile(np.arange(1, series + 1), len(rows)),
        "room_ah": np.where(np.arange(count) == 1, 4.0, random.uniform(0, 0.4, count)),
        "left_ah": np.where(np.arange(count) == 1, 0.0, random.uniform(3, 5, count)),
        "fault": pl.Series([None, "unbalanced", *[None] * (count - 2)], dtype=pl.String),
    }
    write_table(folder, "cells", pl.DataFrame(cells))
    return folder


def write_packs(folder, rows, series, parallel):
    """Deal `rows` into packs in their order."""
    size = series * parallel
    placed = len(rows) - len(rows) % size
    kept = ("module_id", "capacity_ah", "resistance_ohm", "ocv_v", "grade")
    layout = [
        {"pack": index // size + 1, "group": index % size // parallel + 1}
        | {key: row.get(key) for key in kept}
        for index, row in enumerate(rows[:placed])
    ]
    figures = {"usable_ah": 48.0, "capacity_spread_pct": 3.1, "resistance_spread_pct": 6.4}
    unused = [{"module_id": row["module_id"], "reason": "too few for another pack"} for row in rows[placed:]]
    write_table(folder, "layout", pl.DataFrame(layout))
    write_table(folder, "packs", pl.DataFrame([{"pack": n + 1} | figures for n in range(placed // size)]))
    write_table(folder, "unused", pl.DataFrame(unused))
    total = 48.0 * (placed // size)
    matching = {"format_version": 1, "series": series, "parallel": parallel, "limits": {}, "notes": []}
    write_json(
        folder / "matching.json", matching | {"usable_ah": total, "upper_bound_ah": total, "gap_pct": 0}
    )


def _write_curves(folder, rows):
    depth = np.linspace(0, 1, 60)
    curves = {
        "module_id": pl.Series([row["module_id"] for row in rows for _ in depth], dtype=pl.String),
        "capacity_ah": np.outer([row["capacity_ah"] for row in rows], depth).ravel(),
        "voltage_v": np.tile(16.6 - 3.4 * depth + 1.1 * depth**2 - 2.3 * depth**24, len(rows)),
    }
    write_table(folder, "discharge_curves", pl.DataFrame(curves))


def _write_fits(folder, rows, spectra, points):
    hertz = np.geomspace(1e3, 0.1, points)
    jw = 2j * np.pi * hertz
    shape = 0.45 + 2e-5 * jw + 0.5 / (1 + (0.06 * jw) ** 0.8) + 0.08 / np.sqrt(jw)
    owners = [(row, f"{row['module_id']}-{index}") for row in rows for index in range(spectra)]
    fit = {"circuit": "two_arc", "residual_pct": 0.31, "kk_residual_pct": 0.2, "valid": True, "reason": ""}
    fits = [{"measurement_id": name, "module_id": row["module_id"]} | fit for row, name in owners]
    model = np.outer([row["resistance_ohm"] for row, _ in owners], shape).ravel()
    noisy = model * (1 + 0.002 * np.random.default_rng(0).normal(size=(len(model), 2)) @ [1, 1j])
    fitted = {
        "measurement_id": pl.Series([name for _, name in owners for _ in hertz], dtype=pl.String),
        "frequency_hz": np.tile(hertz, len(owners)),
        "z_real_ohm": noisy.real,
        "z_imag_ohm": noisy.imag,
        "fit_real_ohm": model.real,
        "fit_imag_ohm": model.imag,
    }
    write_table(folder, "fits", pl.DataFrame(fits))
    write_table(folder, "fitted", pl.DataFrame(fitted))
