"""A stock list's file as one table, with what the other sheets of a workbook say of its modules."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from battgrade.errors import InputError
from battgrade.packs.screen import NUMBERS, TEXT
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables.table import Table, each_table, open_table, read_table, sheets_of

_REQUIRED = ("module_id", "capacity_ah")


def read_list(path: Path, reading: ReadSettings) -> tuple[pl.DataFrame, list[str]]:
    """The table, and notes on what was assumed or left out."""
    notes: list[str] = []
    table = read_table(path, TEXT, NUMBERS, _REQUIRED, reading, notes)
    table = table.filter(pl.any_horizontal(pl.col(set(table.columns) & {*TEXT, *NUMBERS}).is_not_null()))
    if table.is_empty():
        raise InputError(f"{path}: the table has no rows.")
    names = {sheet.where: sheet.name for sheet in sheets_of(path, reading, None)}
    if len(names) == 1:
        return table, notes
    del names[open_table(path, [*TEXT, *NUMBERS], _REQUIRED, reading).cells.where]
    for other in each_table(path, ["module_id"], reading, {}):
        if isinstance(other, InputError):
            notes.append(f"A sheet was not used. {other}")
        elif other.cells.where not in names:
            continue
        elif (columns := _of_these_modules(other, names[other.cells.where], table["module_id"])) is None:
            notes.append(f"{other.cells.where} was not used, as it has no column with these modules' ids.")
        else:
            table = table.hstack([column for column in columns if column.name not in table.columns])
    return table, notes


def _of_these_modules(sheet: Table, name: str, ids: pl.Series) -> list[pl.Series] | None:
    """The sheet's columns in the order of `ids`. Being listed is a column too, since the sheet may be named Sold."""
    texts = {column: sheet.text(column) for column in range(len(sheet.cells.names))}
    key = max(texts, key=lambda column: texts[column].is_in(ids.implode()).sum(), default=None)
    if key is None or not (listed := ids.is_in(texts[key].implode())).any():
        return None
    columns = [pl.Series(f"{name} [sheet]", ["yes" if each else None for each in listed], pl.String)]
    for heading, column in sheet.others().items():
        if column != key:
            entries = pl.DataFrame({"id": texts[key], "text": texts[column]}).drop_nulls()
            joined = entries.group_by("id").agg(pl.col("text").unique(maintain_order=True).str.join("; "))
            by_id = dict(joined.iter_rows())
            columns.append(pl.Series(f"{heading} [{name}]", [by_id.get(each) for each in ids], pl.String))
    return columns
