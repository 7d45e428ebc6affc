"""The stock for people: an offline page to search, and lines for the terminal."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from battgrade.report.pages import render
from battgrade.stock.ledger import now
from battgrade.stock.listing import CHARGE, RETEST
from battgrade.stock.schema import AVAILABLE, HELD, STATES
from battgrade.store.files import write_text

_HEADINGS = {
    "module_id": "Module",
    "state": "State",
    "grade": "Grade",
    "capacity_ah": "Capacity, Ah",
    "soh_pct": "SOH, %",
    "module_type": "Type",
    "tested_at": "Tested",
    "run": "Run",
    "donor": "Donor",
    "pack_serial": "Pack",
    "due": "Due",
    "reason": "Why it is held",
}


def write_stock_page(
    folder: Path, stock: pl.DataFrame, history: pl.DataFrame | None, shown: str | None
) -> None:
    """`stock.html`. The look-up of the serial `shown` has its `history` in place of the counts."""
    rows = stock.with_columns(
        pl.col("capacity_ah").round(2),
        pl.col("soh_pct").round(1),
        pl.col("tested_at").str.head(10),
        module_type=_type_name(),
        reason=pl.when(pl.col("state") == HELD).then("reason"),
    ).select(list(_HEADINGS))
    page = render(
        "stock.html",
        title=f"History of {shown}" if shown else "Stock",
        written=_minute(now()),
        simulated=stock["simulated"].any(),
        states=_states(stock),
        due=_due(stock),
        counts=_counts(stock),
        history=history,
        minute=_minute,
        headings=_HEADINGS,
        rows=rows.write_json().replace("<", "\\u003c"),
    )
    write_text(folder / "stock.html", page)


def summary_lines(stock: pl.DataFrame) -> list[str]:
    states = ", ".join(f"{count} {state}" for state, count in _states(stock).items() if count)
    lines = [f"Stock: {states or 'no modules'}."]
    for (kind,), own in _counts(stock).filter(pl.col(AVAILABLE) > 0).group_by("type", maintain_order=True):
        grades = ", ".join(f"{count} {grade}" for grade, count in own["grade", AVAILABLE].iter_rows())
        lines.append(f"Available of {kind}: {grades}.")
    return lines + [f"Due for a {job}: {count}." for job, count in _due(stock).items() if count]


def history_lines(stock: pl.DataFrame, history: pl.DataFrame) -> list[str]:
    """A line for each module, and under it one for each event."""
    lines = []
    for row in stock.with_columns(type=_type_name()).iter_rows(named=True):
        where = f" in {row['pack_serial']}" if row["pack_serial"] else ""
        lines.append(f"{row['module_id']}: {row['state']}{where}, {_figures(row)}. {row['type']}.")
        if origin := [f"{key} {row[key]}" for key in ("donor", "manufactured", "expires") if row[key]]:
            lines.append(f"  From its manifest: {', '.join(origin)}.")
        lines += [f"  {row['reason']}"] * (row["state"] == HELD) + [f"  Due: {row['due']}."] * bool(
            row["due"]
        )
        for each in history.filter(module_id=row["module_id"]).iter_rows(named=True):
            of = each["run"] or each["pack_serial"]
            what = f"{each['event']}{f' ({of})' if of else ''}"
            lines.append(
                f"  {_minute(each['at'])}  {what}: {each['cause'].rstrip('.')}. Then {each['state']}."
            )
    return lines


def _figures(row: dict) -> str:
    parts = [f"grade {row['grade']}" if row["grade"] else "no grade"]
    parts += [f"{row['capacity_ah']:.4g} Ah"] if row["capacity_ah"] is not None else []
    return ", ".join(parts + ([f"tested {row['tested_at'][:10]}"] if row["tested_at"] else []))


def _minute(stamp: str) -> str:
    return stamp[:16].replace("T", " ")


def _type_name() -> pl.Expr:
    simulated = pl.when("simulated").then(pl.lit(", simulated")).otherwise(pl.lit(""))
    name = pl.when(pl.col("module_type") == "custom").then("ratings").otherwise("module_type")
    return name + simulated


def _states(stock: pl.DataFrame) -> dict[str, int]:
    return {state: int((stock["state"] == state).sum()) for state in STATES}


def _due(stock: pl.DataFrame) -> dict[str, int]:
    return {job: int(stock["due"].str.contains(job).sum()) for job in (RETEST, CHARGE)}


def _counts(stock: pl.DataFrame) -> pl.DataFrame:
    states = [(pl.col("state") == state).sum().alias(state) for state in STATES]
    by = stock.group_by(_type_name().alias("type"), "ratings", pl.col("grade").fill_null("no grade"))
    return by.agg(states).sort("type", "ratings", "grade").drop("ratings")
