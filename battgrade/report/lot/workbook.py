"""The run's tables as one xlsx workbook. Text is written as text: never as a formula, a link or a number."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from xlsxwriter import Workbook

from battgrade.report.lot.facts import decimals
from battgrade.report.lot.folder import Batch
from battgrade.store.files import replacing

_TABLES = ("modules", "packs", "layout", "unused", "fits")
_WIDEST_COLUMN = 60


def write_workbook(batch: Batch) -> None:
    """Write `results.xlsx`: a sheet for each table, then one about the run."""
    skipped = pl.DataFrame(batch.summary.get("skipped") or [])
    with (
        replacing(batch.folder / "results.xlsx") as scratch,
        scratch.open("wb") as handle,
        Workbook(handle, {"constant_memory": True}) as workbook,
    ):
        for name in _TABLES:
            _add_sheet(workbook, name, batch.table(name))
        _add_sheet(workbook, "skipped", skipped)
        _add_sheet(workbook, "about", _about(batch))


def _about(batch: Batch) -> pl.DataFrame:
    summary = batch.summary
    lines = [
        ("Run", summary["name"]),
        ("Started", batch.run["started"]),
        ("Measurements", batch.source),
        ("Module type", f"{batch.module.name}, rated {batch.module.rated_ah:g} Ah"),
        ("Protocol", batch.protocol),
        ("Intervals", batch.confidence),
        ("Software", f"battgrade {batch.run['battgrade']}"),
        *(("Warning", warning) for warning in summary.get("warnings") or ()),
        *(("Note", note) for note in summary.get("notes") or ()),
    ]
    return pl.DataFrame(lines, schema={"item": pl.String, "value": pl.String}, orient="row")


def _add_sheet(workbook: Any, name: str, table: pl.DataFrame) -> None:
    if not table.columns:
        return
    if table.height:
        table = pl.DataFrame([column for column in table.iter_columns() if _is_filled(column)])
    sheet = workbook.add_worksheet(name)
    heading = workbook.add_format({"bold": True, "font_color": "#ffffff", "bg_color": "#14293b"})
    # The text format keeps `007` or `=1+1` as it is when someone edits the cell.
    text = workbook.add_format({"num_format": "@"})
    figures = [workbook.add_format({"num_format": _number_format(column)}) for column in table.iter_columns()]
    for index, column in enumerate(table.iter_columns()):
        is_text = column.dtype == pl.String
        longest = max(column.str.len_chars().drop_nulls(), default=0) if is_text else 9
        width = min(max(longest, len(column.name) + 2) + 2, _WIDEST_COLUMN)
        sheet.set_column(index, index, width, text if is_text else figures[index])
        _write_text(sheet, 0, index, column.name, heading)
    for row, values in enumerate(table.iter_rows(), start=1):
        for index, value in enumerate(values):
            if isinstance(value, bool):
                sheet.write_boolean(row, index, value)
            elif isinstance(value, int | float):
                sheet.write_number(row, index, value, figures[index])
            elif value is not None:
                _write_text(sheet, row, index, str(value), text)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, table.height, table.width - 1)


def _is_filled(column: pl.Series) -> bool:
    return bool((column != "").any() if column.dtype == pl.String else column.count())


def _number_format(column: pl.Series) -> str:
    """About four digits of the column's usual figure. The cell keeps them all."""
    if not column.dtype.is_float():
        return "0" if column.dtype.is_integer() else "General"
    sizes = column.abs().filter(column != 0)
    usual = float(np.median(sizes.to_numpy())) if len(sizes) else 1.0
    if "cycles" in column.name:
        return "0"
    if column.name.endswith(("_pct", "_c", "_mv")):
        return "0.0" if usual >= 5 else "0.00"
    if not 1e-4 <= usual < 1e7:
        return "0.00E+00"
    return f"0.{'0' * (3 if column.name.endswith('_v') else decimals(usual))}".rstrip(".")


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    if text.startswith("<r>"):
        # XlsxWriter would copy this into the file as its own rich-text markup. In pieces, it is escaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], style)
    else:
        sheet.write_string(row, column, text, style)
