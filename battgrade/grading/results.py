"""The `modules` table: each module's figures, judged beside the rest of its lot."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

import polars as pl

from battgrade.bench.plan import expected_hours
from battgrade.bench.protocol import Protocol
from battgrade.estimators.life import remaining_cycles
from battgrade.grading.findings import Findings
from battgrade.grading.intake import Verdict
from battgrade.grading.rules import judge
from battgrade.grading.settings import Grader
from battgrade.grading.table import REJECT, GradeTable

_COLUMNS = """module_id:s status:s grade:s reason:s capacity_ah energy_wh soh_pct soh_low_pct soh_high_pct
    soh_source:s resistance_ohm ocv_v soc_pct channel_hours capacity_low_ah capacity_high_ah test_c_rate
    temperature_c resistance_source:s resistance_ratio ocv_low_v ocv_high_v arrival_ocv_v soc_low_pct soc_high_pct
    soc_source:s imbalance_mv weakest_cell:i self_discharge_mv_per_day appearance:s remaining_cycles
    remaining_cycles_low remaining_cycles_high estimated_soh_pct estimated_grade:s audit:b channel_hours_saved
    channel:s tested_at:s not_checked:s insulation_mohm recoverable_ah recoverable_low_ah recoverable_high_ah
    imbalance_loss_pct cell_fault:s notes:s"""
_TYPES = {"s": pl.String, "i": pl.Int64, "b": pl.Boolean, "": pl.Float64}
MODULES = pl.Schema({name: _TYPES[kind] for name, _, kind in (c.partition(":") for c in _COLUMNS.split())})

_LEAST_FOR_MEDIAN = 5
_SUSPECT_CONTACT = 1.5


def modules_table(
    findings: Sequence[Findings], carried: Sequence[Mapping[str, str | None]], grader: Grader, recorded: bool
) -> pl.DataFrame:
    references, rows = reference_resistances(findings, grader), []
    for found in findings:
        row = found.row | {"resistance_ratio": _resistance_ratio(found, references)}
        verdict = _verdict(found, row, grader.settings.grading)
        outcome = {"status": verdict.status, "grade": verdict.grade, "reason": verdict.reason}
        rows.append(row | outcome | {"notes": " ".join(dict.fromkeys(found.notes)) or None})
    if grader.settings.protocol.staged:
        _add_hours_saved(rows, grader, recorded)
    return _with_carried(_with_life(pl.DataFrame(rows, schema=MODULES), grader), carried)


def reference_resistances(findings: Sequence[Findings], grader: Grader) -> dict[str, float]:
    """What a resistance is compared with, by its source, the most common first. Only like is compared with like."""
    by_source: dict[str, list[float]] = defaultdict(list)
    for found in findings:
        if found.row.get("resistance_ohm") is not None:
            by_source[found.row["resistance_source"]].append(found.row["resistance_ohm"])
    by_source = dict(sorted(by_source.items(), key=lambda item: -len(item[1])))
    by_source["impedance"] = [found.impedance_ohm for found in findings if found.impedance_ohm]
    references, when_new = {}, grader.settings.module.resistance_ohm
    for source, ohms in by_source.items():
        if when_new is not None and source in ("pulse", "step"):
            references[source] = when_new
        elif len(ohms) >= _LEAST_FOR_MEDIAN:
            references[source] = median(ohms)
    return references


def estimate_checks(findings: Sequence[Findings], table: GradeTable) -> pl.DataFrame:
    """For each module that has both an estimate and a measurement: how the estimate fared."""
    rows = [
        (
            estimate["grade"] is not None,
            estimate["grade"] != table.by_soh(soh_pct),
            not estimate["soh_low_pct"] <= soh_pct <= estimate["soh_high_pct"],
        )
        for estimate, soh_pct in ((found.estimate, found.measured_soh_pct) for found in findings)
        if estimate and soh_pct is not None and estimate["soh_pct"] is not None and not estimate["unlike"]
    ]
    return pl.DataFrame(
        rows, schema=dict.fromkeys(["audit", "wrong_grade", "outside"], pl.Boolean), orient="row"
    )


def outcome_counts(modules: pl.DataFrame, table: GradeTable) -> dict[str, int]:
    """Modules by grade, or by status where there is no grade, from best to worst."""
    counts = Counter(grade or status for status, grade in modules["status", "grade"].iter_rows())
    return {name: counts[name] for name in (*table.names, REJECT, "needs_test", "error") if counts[name]}


def _resistance_ratio(found: Findings, references: Mapping[str, float]) -> float | None:
    """A step in a cycler's log includes that cycler's contacts, so a valid spectrum can overrule it."""
    source = found.row.get("resistance_source", "")
    if source not in references:
        return None
    ratio = found.row["resistance_ohm"] / references[source]
    if source != "step" or found.impedance_ohm is None or "impedance" not in references:
        return ratio
    by_spectrum = found.impedance_ohm / references["impedance"]
    if ratio > _SUSPECT_CONTACT * by_spectrum:
        found.notes.append(
            f"Its cycler log shows {ratio:.1f} times the reference resistance and its spectrum {by_spectrum:.1f}. "
            "That suggests a poor contact in the cycler, so the spectrum counts for the grade."
        )
        return by_spectrum
    return ratio


def _verdict(found: Findings, row: Mapping[str, Any], table: GradeTable) -> Verdict:
    if found.verdict is not None:
        return found.verdict
    if found.why_no_soh is None:
        verdict = judge(row, table)
        assert verdict is not None
        return verdict
    return judge({**row, "soh_pct": None}, table) or Verdict("needs_test", None, found.why_no_soh)


def _add_hours_saved(rows: list[dict[str, Any]], grader: Grader, recorded: bool) -> None:
    """On a bench, against one cycle of the full protocol. For recorded files, against the tests that were opened."""
    tested_h = [row["channel_hours"] for row in rows if row.get("soh_source") == "measured"]
    for row in rows:
        if row["status"] != "graded" or row.get("soh_pct") is None:
            continue
        if not recorded:
            full_h = expected_hours(Protocol(), row["soh_pct"])
        elif row["soh_source"] == "measured":
            full_h = row["channel_hours"]
        elif tested_h:
            full_h = median(tested_h)
        else:
            continue
        row["channel_hours_saved"] = full_h - (row["channel_hours"] or 0.0)


def _with_life(modules: pl.DataFrame, grader: Grader) -> pl.DataFrame:
    """The interval spans both the fleet's scatter and the module's own SOH interval."""
    settings, fleet = grader.settings, grader.fleet
    if fleet is None:
        return modules
    columns = {}
    for index, end in enumerate(("", "_low", "_high")):
        soh_pct = (
            modules.select(pl.when(pl.col("status") == "graded").then(f"soh{end}_pct")).to_series().to_numpy()
        )
        cycles = remaining_cycles(
            fleet, soh_pct, settings.module.rated_ah, settings.life, settings.confidence_pct
        )
        columns[f"remaining_cycles{end}"] = pl.Series(cycles[index].round(), nan_to_null=True)
    return modules.with_columns(**columns)


def _with_carried(modules: pl.DataFrame, carried: Sequence[Mapping[str, str | None]]) -> pl.DataFrame:
    """The manifest's own columns, renamed where a result has the same name."""
    for name in dict.fromkeys(name for row in carried for name in row):
        free = name
        while free.casefold() in map(str.casefold, modules.columns):
            free = f"manifest_{free}"
        modules = modules.hstack([pl.Series(free, [row.get(name) for row in carried], pl.String)])
    return modules
