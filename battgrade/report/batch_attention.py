"""What in a graded lot needs attention, the most urgent first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from battgrade.grading.table import REJECT
from battgrade.report.batch_facts import counted
from battgrade.report.batch_run import Batch
from battgrade.report.picklist import Pack

Level = Literal["alarm", "warning", "note"]

_GRADED = pl.col("status") == "graded"
_USABLE = _GRADED & (pl.col("grade") != REJECT)


@dataclass(frozen=True)
class Finding:
    """One line of the list, with the rows of `modules` that it is about, or a place on the page."""

    level: Level
    title: str
    text: str = ""
    rows: Sequence[int] = ()
    link: str = ""


def findings(batch: Batch, packs: Sequence[Pack]) -> list[Finding]:
    found = [Finding("alarm", warning) for warning in batch.summary.get("warnings") or ()]
    found += [finding for finding in _about_modules(batch) if finding.rows]
    if groups := sum(not group.ready for pack in packs for group in pack.groups):
        title = f"{counted(groups, 'parallel group')} to bring to one voltage"
        found.append(Finding("warning", title, "The pick list says which modules.", link="pick_list.html"))
    if skipped := batch.summary.get("skipped"):
        found.append(Finding("note", f"{counted(len(skipped), 'file')} skipped", link="#skipped"))
    return sorted(found, key=lambda finding: ("alarm", "warning", "note").index(finding.level))


def _about_modules(batch: Batch) -> Iterator[Finding]:
    def finding(
        level: Level, condition: pl.Expr, title: str, text: str = "", column: str = "reason"
    ) -> Finding:
        rows = batch.where(condition)
        title = title.format(counted(len(rows), "module"))
        return Finding(level, title, text or _examples(batch, rows, column), rows)

    flagged = [name for name, fits in batch.fits.items() if not all(fit["valid"] for fit in fits)]
    in_flagged = pl.col("module_id").is_in(flagged)
    unchecked = _USABLE & pl.col("self_discharge_mv_per_day").is_null()
    yield finding("alarm", pl.col("status") == "error", "{} ended in an error")
    yield finding("warning", pl.col("status") == "needs_test", "{} still to be tested")
    yield finding("warning", _GRADED & (pl.col("grade") == REJECT), "{} rejected")
    yield finding(
        "warning",
        in_flagged,
        "{} with a flagged spectrum",
        "The fit to such a spectrum is not to be trusted.",
    )
    why = "A soft short shows only in two resting voltages, days apart."
    yield finding("warning", unchecked, "Self-discharge not checked on {}", why)
    yield _audit(batch)
    why = f"The {batch.confidence} interval of the SOH spans a grade limit."
    yield finding("note", _GRADED & _spans_a_limit(batch), "{} close to a limit", why)
    yield finding("note", pl.col("notes") != "", "{} with notes", column="notes")


def _examples(batch: Batch, rows: Sequence[int], column: str) -> str:
    """The first few modules, each with its own words."""
    first = batch.modules["module_id", column][list(rows[:3])].drop_nulls()
    return " · ".join(f"{name}: {text.removeprefix(f'{REJECT}: ')}" for name, text in first.iter_rows())


def _spans_a_limit(batch: Batch) -> pl.Expr:
    low, high = pl.col("soh_low_pct"), pl.col("soh_high_pct")
    return pl.any_horizontal((low < limit) & (high >= limit) for limit in batch.grading.boundaries_pct)


def _audit(batch: Batch) -> Finding:
    """The short test vouches only for SOH, so a grade lowered by another limit does not count against it."""
    rows = batch.where(pl.col("audit") & (pl.col("soh_source") == "measured"))
    audited = batch.modules["soh_pct", "estimated_soh_pct", "estimated_grade"][rows]
    held = sum(batch.grading.by_soh(soh_pct) == grade for soh_pct, _, grade in audited.iter_rows())
    error = audited.select((pl.col("soh_pct") - pl.col("estimated_soh_pct")).abs().mean()).item()
    return Finding(
        "note" if held == len(rows) else "warning",
        f"Audit: {held} of {counted(len(rows), 'estimated grade')} confirmed",
        "" if error is None else f"Mean error: {error:.1f} points of SOH.",
        rows,
    )
