"""Which modules of a table may go into a pack, and at what capacity they count."""

from __future__ import annotations

import polars as pl

from battgrade.errors import InputError
from battgrade.grading.pack_problem import Limit, PackSettings, Problem
from battgrade.grading.table import REJECT

TEXT = ("module_id", "run", "status", "grade", "soh_source", "resistance_source")
NUMBERS = ("capacity_ah", "capacity_low_ah", "soh_pct", "soh_low_pct", "resistance_ohm", "ocv_v")

GROUP_LIMITS = {"max_resistance_spread_pct": "resistance_ohm", "max_voltage_spread_pct": "ocv_v"}
CAPACITY_LIMIT = "max_capacity_spread_pct"
QUANTITIES = {
    "max_resistance_spread_pct": "resistance",
    "max_voltage_spread_pct": "resting voltage",
    CAPACITY_LIMIT: "capacity",
}


def take_stock(modules: pl.DataFrame) -> pl.DataFrame:
    """The table in one fixed order, with `capacity_ah` as it counts, and `barred` where no limit matters.

    `status` and `grade` are honoured where the table has them, or where its rows have `has_status` and
    `has_grade`, as those of pooled tables do.
    """
    if missing := [name for name in ("module_id", "capacity_ah") if name not in modules.columns]:
        raise InputError(f"The modules table has no {missing[0]} column.")
    flags = [
        pl.col(f"has_{name}") if f"has_{name}" in modules.columns else pl.lit(name in modules.columns)
        for name in ("status", "grade")
    ]
    stock = modules.select(
        *(_column(modules, name).cast(pl.String).replace("", None) for name in TEXT),
        *(_column(modules, name).cast(pl.Float64, strict=False) for name in NUMBERS),
        has_status=flags[0],
        has_grade=flags[1],
    )
    check_ids(stock["module_id"])
    stock = stock.with_columns(_positive(pl.col(*NUMBERS)).name.keep()).with_columns(
        capacity_ah=_counted_ah()
    )
    return stock.with_columns(barred=_barred()).sort(
        "capacity_ah", "module_id", descending=[True, False], nulls_last=True
    )


def _column(modules: pl.DataFrame, name: str) -> pl.Expr:
    return pl.col(name) if name in modules.columns else pl.lit(None).alias(name)


def check_ids(ids: pl.Series) -> None:
    if ids.null_count():
        raise InputError(f"module_id is empty on {ids.null_count()} of the rows. Fill it in on every row.")
    if len(repeated := ids.filter(ids.is_duplicated())):
        raise InputError(f"module_id {repeated[0]} is on more than one row. Keep one row per module.")


def _positive(value: pl.Expr) -> pl.Expr:
    return pl.when(value.is_finite() & (value > 0)).then(value)


def _word(name: str) -> pl.Expr:
    return pl.col(name).str.strip_chars().str.to_lowercase()


def _counted_ah() -> pl.Expr:
    """A measured capacity as it is, and an estimated one at its lower bound."""
    capacity, low = pl.col("capacity_ah"), pl.col("capacity_low_ah")
    derived = capacity * pl.col("soh_low_pct") / pl.col("soh_pct")
    return (
        pl.when(_word("soh_source") == "estimated")
        .then(pl.coalesce(low, derived))
        .when(_word("soh_source").is_null())
        .then(pl.coalesce(low, capacity))
        .otherwise(capacity)
    )


def _barred() -> pl.Expr:
    unknown = pl.col("capacity_ah").is_null()
    return (
        pl.when(_word("grade").str.starts_with(REJECT) | _word("status").str.starts_with(REJECT))
        .then(pl.lit("rejected"))
        .when(pl.col("has_status") & _word("status").ne_missing("graded"))
        .then(pl.format("not graded: its status is {}", pl.col("status").fill_null("empty")))
        .when(pl.col("has_grade") & pl.col("grade").is_null())
        .then(pl.lit("not graded: its grade is empty"))
        .when(unknown & (_word("soh_source") == "estimated"))
        .then(pl.lit("its capacity is an estimate with no lower bound above zero"))
        .when(unknown)
        .then(pl.lit("it has no capacity above zero"))
    )


def active_limits(settings: PackSettings) -> list[str]:
    """The keys of the limits that apply. A group of one module has no spread."""
    keys = [*(GROUP_LIMITS if settings.parallel > 1 else ()), *([CAPACITY_LIMIT] * (settings.size > 1))]
    return [key for key in keys if getattr(settings, key) is not None] + ["same_grade"] * settings.same_grade


def excluded(settings: PackSettings) -> pl.Expr:
    """Why a module of the stock takes no part in the matching, or null."""
    needs = {key: (column, QUANTITIES[key]) for key, column in GROUP_LIMITS.items()}
    needs["same_grade"] = ("grade", "grade")
    lacks = [
        pl.when(pl.col(column).is_null()).then(pl.lit(f"it has no {quantity}, which pack.{key} needs"))
        for key, (column, quantity) in needs.items()
        if key in active_limits(settings)
    ]
    return pl.coalesce(pl.col("barred"), *lacks)


def pools(stock: pl.DataFrame, settings: PackSettings) -> list[tuple[pl.DataFrame, Problem]]:
    """The sets of modules that may share a pack: all that take part, or those of each grade."""
    usable = stock.filter(excluded(settings).is_null())
    parts = usable.partition_by("grade") if settings.same_grade else [usable]
    return [(part, _problem(part, settings)) for part in parts if len(part)]


def _problem(pool: pl.DataFrame, settings: PackSettings) -> Problem:
    def limit(key: str, column: str, size: int) -> Limit:
        return Limit(key, pool[column].to_numpy(), getattr(settings, key), size)

    active = active_limits(settings)
    return Problem(
        pool["capacity_ah"].to_numpy(),
        settings.series,
        settings.parallel,
        tuple(limit(key, column, settings.parallel) for key, column in GROUP_LIMITS.items() if key in active),
        limit(CAPACITY_LIMIT, "capacity_ah", settings.size) if CAPACITY_LIMIT in active else None,
    )
