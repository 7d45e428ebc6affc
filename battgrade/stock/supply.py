"""The ledger as the input of `bin`, and the ids in it that `bin` doubts."""

from __future__ import annotations

from collections.abc import Collection

import polars as pl
from sqlalchemy import Connection

from battgrade.errors import InputError
from battgrade.packs.pool.ids import hold_namesakes, namesakes
from battgrade.packs.pool.pooling import Stock
from battgrade.packs.screen import NO_GRADE_YET, REJECTED
from battgrade.records import ModuleType
from battgrade.stock.dossier import ratings
from battgrade.stock.ledger import Ledger
from battgrade.stock.listing import read_standing, some
from battgrade.stock.schema import AVAILABLE, BUILT, HELD

_ONE_ID = "If they are two modules, give same_id=distinct to `bin`, `build` and `stock sell=`."


def read_supply(ledger: Ledger, module: ModuleType | None, distinct: bool) -> Stock:
    """The modules of one type that are here and in no pack. `distinct` says that ids which are alike differ."""
    with ledger.reading() as connection:
        standing, notes = read_standing(connection), []
    if module is not None:
        if (wanted := standing.filter(pl.col("ratings") == ratings(module))).is_empty():
            raise InputError(f"{ledger.name} has no module of {ratings(module)}. It has {_types(standing)}.")
        standing = wanted
    if (available := standing.filter(state=AVAILABLE))["simulated"].n_unique() > 1:
        standing, available = standing.filter(~pl.col("simulated")), available.filter(~pl.col("simulated"))
        notes.append("The stock's simulated modules were left out.")
    if available["ratings"].n_unique() > 1:
        raise InputError(
            f"Modules of different types cannot share a pack, and {ledger.name} has {_types(available)}. "
            "Choose one with module=PRESET, or with module.rated_ah, .v_min, .v_max and .series."
        )
    if len(available):
        standing = standing.filter(ratings=available["ratings"][0])
    stock = _screened(standing)
    here = (stock if distinct else hold_namesakes(stock)).filter(pl.col("state").is_in([AVAILABLE, HELD]))
    return Stock(here, [], notes, bool(available["simulated"].any()))


def doubtful_ids(connection: Connection, ids: Collection[str]) -> dict[str, str]:
    """Why `bin` would hold each of these for its id. Their own place in a pack does not count against them."""
    found: dict[str, str] = {}
    asked = pl.col("module_id").is_in(list(ids))
    state = pl.when(asked).then(pl.col("state").replace(BUILT, AVAILABLE)).otherwise("state")
    standing = read_standing(connection).with_columns(state=state)
    for alike in _screened(standing.filter(asked.any().over("ratings"))).partition_by("ratings", "simulated"):
        found |= namesakes(alike, _ONE_ID)
    return {name: found[name] for name in ids if name in found}


def in_words(reasons: dict[str, str]) -> str:
    """The first module's reason, and the ids of the others."""
    first, *others = reasons
    return f"{first}: {reasons[first].rstrip('.')}." + f" See also {some(others)}." * bool(others)


def _types(standing: pl.DataFrame) -> str:
    kinds = standing.select(pl.format("{} ({})", "module_type", "ratings")).to_series()
    return " and ".join(kinds.unique().sort()) or "no modules"


def _screened(standing: pl.DataFrame) -> pl.DataFrame:
    """In the form that `take_stock` gives."""
    barred = (
        pl.when(pl.col("state") != HELD)
        .then(pl.col("state").replace(AVAILABLE, None))
        .when(pl.col("grade") == "reject")
        .then(pl.lit(REJECTED))
        .when(pl.col("status") != "graded")
        .then(pl.lit(NO_GRADE_YET))
        .otherwise("state")
    )
    return standing.with_columns(
        capacity_ah="counted_ah",
        barred=barred,
        held=pl.when(pl.col("state") != AVAILABLE).then("reason"),
        unread=pl.lit(None, pl.String),
        of_a_run=pl.lit(True),
    )
