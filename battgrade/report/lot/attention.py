"""What needs attention among a lot's graded modules and packs, the most urgent first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import polars as pl

from battgrade.grading.table import REJECT
from battgrade.report.lot.facts import counted, quantity, resistance_source
from battgrade.report.lot.folder import Batch
from battgrade.report.picklist import Pack

Level = Literal["alarm", "warning", "note"]

_GRADED = pl.col("status") == "graded"
_USABLE = _GRADED & (pl.col("grade") != REJECT)


@dataclass(frozen=True)
class Attention:
    """One line of the list, with the rows of `modules` that it is about, or a place on the page."""

    level: Level
    title: str
    text: str = ""
    rows: Sequence[int] = ()
    link: str = ""


def findings(batch: Batch, packs: Sequence[Pack]) -> list[Attention]:
    found = [finding for finding in _about_modules(batch) if finding.rows]
    if groups := sum(not group.ready for pack in packs for group in pack.groups):
        title = f"{counted(groups, 'parallel group')} to bring to one voltage"
        found.append(Attention("warning", title, "The pick list says which modules.", link="pick_list.html"))
    return sorted(found, key=lambda finding: ("alarm", "warning", "note").index(finding.level))


def _about_modules(batch: Batch) -> Iterator[Attention]:
    def finding(
        level: Level, condition: pl.Expr, title: str, text: str = "", column: str = "reason"
    ) -> Attention:
        rows = batch.where(condition)
        title = title.format(counted(len(rows), "module"))
        return Attention(level, title, text or _examples(batch, rows, column), rows)

    flagged = [name for name, fits in batch.fits.items() if not all(fit["valid"] for fit in fits)]
    in_flagged = pl.col("module_id").is_in(flagged)
    unchecked = _USABLE & pl.col("self_discharge_mv_per_day").is_null()
    yield finding("warning", _GRADED & (pl.col("grade") == REJECT), "{} rejected")
    yield finding(
        "warning",
        in_flagged,
        "{} with a flagged spectrum",
        "The fit to such a spectrum is not to be trusted.",
    )
    why = "A soft short shows only in two resting voltages, days apart."
    yield finding("warning", unchecked, "Self-discharge not checked on {}", why)
    why = "These have no sound figure. Measure it with a pulse or a spectrum before you put them in parallel."
    yield finding(
        "warning", _USABLE & pl.col("resistance_ohm").is_null(), "Resistance was not matched for {}", why
    )
    why = f"Most are {resistance_source(batch.resistance_source)}, and figures of two kinds do not compare."
    other = _USABLE & (pl.col("resistance_source") != pl.lit(batch.resistance_source, pl.String))
    yield finding("warning", other, "{} with a resistance of another kind", why)
    fault = pl.col("cell_fault")
    why = "Balancing does not cure a weak cell. Each module's notes name the cell."
    yield finding("warning", fault.str.contains("weak"), "{} with a weak cell", why)
    unbalanced = fault.str.contains("unbalanced")
    gain = quantity(batch.modules.select(pl.col("recoverable_ah").filter(unbalanced).sum()).item(), "Ah", 1)
    yield finding(
        "warning", unbalanced, "{} out of balance", f"Balancing would win back about {gain} in all."
    )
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


def _audit(batch: Batch) -> Attention:
    """The short test vouches only for SOH, so a grade lowered by another limit does not count against it."""
    rows = batch.where(pl.col("audit") & (pl.col("soh_source") == "measured"))
    audited = batch.modules["soh_pct", "estimated_soh_pct", "estimated_grade"][rows]
    held = sum(batch.grading.by_soh(soh_pct) == grade for soh_pct, _, grade in audited.iter_rows())
    error = audited.select((pl.col("soh_pct") - pl.col("estimated_soh_pct")).abs().mean()).item()
    return Attention(
        "note" if held == len(rows) else "warning",
        f"Audit: {held} of {counted(len(rows), 'estimated grade')} confirmed",
        "" if error is None else f"Mean error: {error:.1f} points of SOH.",
        rows,
    )
