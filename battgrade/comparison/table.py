"""Runs side by side: how their settings differ, and what that did to the results."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from battgrade.comparison.variants import Variant
from battgrade.grading.table import REJECT

UNGRADED = ("needs_test", "error")


@dataclass(frozen=True)
class Comparison:
    """The variants of a sweep, compared."""

    variants: Sequence[Variant]
    keys: dict[str, list[str | None]]
    """Each variant's value of the swept keys, or of all that differ where the runs are no sweep."""
    implied_keys: dict[str, list[str | None]]
    """The other resolved keys that differ, as those inside a swept preset do."""
    grades: list[str]
    figures: pl.DataFrame
    """A row of results for each variant."""
    changes: pl.DataFrame
    """A row for each module whose outcome differs, with a column `grade_VARIANT` for each variant."""

    @property
    def table(self) -> pl.DataFrame:
        """The `comparison` table: the variant, its keys, and its figures."""
        named = {(f"key.{key}" if key in self.figures.columns else key): v for key, v in self.keys.items()}
        keys = [pl.Series(key, values, dtype=pl.String) for key, values in named.items()]
        return self.figures.with_columns(keys).select("variant", *named, *self.figures.columns[1:])


def compare(variants: Sequence[Variant]) -> Comparison:
    """Compare runs. Modules are set against each other only within one lot."""
    grades = list(
        dict.fromkeys(name for variant in variants if variant.grading for name in variant.grading.names)
    )
    swept = _differing([variant.overrides for variant in variants])
    resolved = _differing([dict(_flat(variant.config)) for variant in variants])
    implied = {key: values for key, values in resolved.items() if key not in swept} if swept else {}
    rows = [
        {"variant": variant.name, "status": variant.status, "error": variant.error}
        | _fit_figures(variant)
        | (_lot_figures(variant, _same_lot(variant, variants), grades) if variant.modules.height else {})
        | ({} if variant.usable_ah is None else {"usable_ah": variant.usable_ah})
        for variant in variants
    ]
    figures = pl.DataFrame(rows, infer_schema_length=None).cast({pl.Null: pl.Float64})
    figures = figures.cast({name: pl.String for name in ("error", "changed_from") if name in figures})
    return Comparison(variants, swept or resolved, implied, grades, figures, _changes(variants))


def count_column(outcome: str) -> str:
    """The column of `comparison` that counts a grade, or the modules without one."""
    return {REJECT: "rejected", "needs_test": "needs_test", "error": "errors"}.get(
        outcome, f"grade_{outcome}"
    )


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif f"{prefix}{key}" != "out":
            plain = value is None or isinstance(value, str)
            yield f"{prefix}{key}", value if plain else json.dumps(value, ensure_ascii=False, default=str)


def _differing(settings: Sequence[Mapping[str, str | None]]) -> dict[str, list[str | None]]:
    """The keys whose values differ, among the variants that have settings at all."""
    keys = dict.fromkeys(key for setting in settings for key in setting)
    differing = (key for key in keys if len({setting.get(key) for setting in settings if setting}) > 1)
    return {key: [setting.get(key) for setting in settings] for key in differing}


def _same_lot(variant: Variant, variants: Sequence[Variant]) -> list[Variant]:
    return [other for other in variants if other.modules.height and other.lot == variant.lot]


def _fit_figures(variant: Variant) -> dict[str, Any]:
    if variant.fits.is_empty():
        return {}
    return variant.fits.select(
        spectra=pl.len(),
        flagged_spectra=(~pl.col("valid")).sum(),
        residual_pct=pl.col("residual_pct").median(),
        worst_residual_pct=pl.col("residual_pct").max(),
    ).row(0, named=True)


def _lot_figures(variant: Variant, lot: Sequence[Variant], grades: Sequence[str]) -> dict[str, Any]:
    modules, first = variant.modules, lot[0]
    counts = dict(modules["outcome"].value_counts().iter_rows())
    both = modules.join(first.modules, on="module_id", suffix="_first")
    changed = both.filter(pl.col("outcome") != pl.col("outcome_first")).height
    return {
        "modules": modules.height,
        **{count_column(outcome): counts.get(outcome, 0) for outcome in (*grades, REJECT, *UNGRADED)},
        "estimated": (modules["soh_source"] == "estimated").sum(),
        "channel_hours": variant.summary.get("channel_hours"),
        "channel_hours_saved": variant.summary.get("channel_hours_saved"),
        **_errors(variant, lot),
        "changed_grade": None if first is variant else changed,
        "changed_from": None if first is variant else first.name,
    }


def _errors(variant: Variant, lot: Sequence[Variant]) -> dict[str, Any]:
    """How far the variant's estimates lie from a capacity that any run of the lot measured.

    Capacities are compared, since a sweep may change the rating. The run that measured the most modules
    is trusted first: a staged run's quick capacity test is the less exact.
    """
    measured = sorted((other.modules.filter(soh_source="measured") for other in lot), key=len, reverse=True)
    reference = pl.concat(measured).unique("module_id", keep="first")
    reference = reference.select(
        "module_id", true=100 * pl.col("capacity_ah") / variant.summary["module"]["rated_ah"]
    )
    pairs = variant.modules.filter(soh_source="estimated").join(reference, on="module_id").drop_nulls("true")
    if pairs.is_empty() or variant.grading is None:
        return dict.fromkeys(("checked", "soh_error_pct", "worst_soh_error_pct", "coverage_pct", "misgraded"))
    by_soh = variant.grading.by_soh
    miss = (pl.col("soh_pct") - pl.col("true")).abs()
    decided = pairs.filter(status="graded").select("soh_pct", "true").drop_nulls().iter_rows()
    return pairs.select(
        checked=pl.len(),
        soh_error_pct=miss.mean(),
        worst_soh_error_pct=miss.max(),
        coverage_pct=100 * pl.col("true").is_between("soh_low_pct", "soh_high_pct").mean(),
        misgraded=pl.lit(sum(by_soh(estimate) != by_soh(true) for estimate, true in decided)),
    ).row(0, named=True)


def _changes(variants: Sequence[Variant]) -> pl.DataFrame:
    graded = [variant for variant in variants if variant.modules.height]
    outcomes: dict[tuple[str, str], dict[str, str]] = {}
    for variant in graded:
        for module_id, outcome in variant.modules.select("module_id", "outcome").iter_rows():
            outcomes.setdefault((variant.lot, module_id), {})[f"grade_{variant.name}"] = outcome
    rows = [{"module_id": name} | row for (_, name), row in outcomes.items() if len(set(row.values())) > 1]
    names = ["module_id", *(f"grade_{variant.name}" for variant in graded)]
    return pl.DataFrame(rows, schema=dict.fromkeys(names, pl.String))
