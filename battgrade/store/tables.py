"""Result tables, as CSV for people and Parquet for programs."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

import polars as pl

from battgrade.store.files import replacing

Text = TypeVar("Text", pl.Expr, pl.Series)

# A spreadsheet runs a CSV cell that starts with one of these. An apostrophe in front keeps it text; text that
# already looks guarded gets one more, so that `unguard` is exact.
_FORMULA = r"'*[=+\-@\t\r]"


def write_table(folder: Path, name: str, table: pl.DataFrame) -> None:
    """Write `name.csv` and `name.parquet`. NaN becomes an empty value."""
    table = table.with_columns(pl.selectors.float().fill_nan(None))
    with replacing(folder / f"{name}.parquet") as scratch, scratch.open("wb") as handle:
        table.write_parquet(handle)
    guarded = table.with_columns(guard(pl.selectors.string().as_expr()))
    guarded.columns = guard(pl.Series(table.columns, dtype=pl.String)).to_list()
    with replacing(folder / f"{name}.csv") as scratch, scratch.open("wb") as handle:
        guarded.write_csv(handle)


def read_parquet(path: Path) -> pl.DataFrame:
    """Read one of our Parquet files. Going through a handle stops polars from taking the path for a glob."""
    with path.open("rb") as handle:
        return pl.read_parquet(handle)


def guard(text: Text) -> Text:
    """Keep text from running as a spreadsheet formula."""
    return text.str.replace(f"^({_FORMULA})", "'${1}")


def unguard(text: Text) -> Text:
    """The inverse of `guard`."""
    return text.str.replace(f"^'({_FORMULA})", "${1}")
