"""Finding the measurement table in a sheet, and taking its columns."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from battgrade.errors import InputError
from battgrade.readers.formats import columns, vendors
from battgrade.readers.formats.columns import Column, Roles
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables import size_limits, units
from battgrade.readers.tables.sheets import SPACES, TOTALS, Header, Sheet
from battgrade.readers.tables.values import NUMBER, TableRows
from battgrade.records import Floats

_USUAL_UNITS = {"current": "A", "voltage": "V", "frequency": "Hz", "impedance": "ohm", "phase": "deg"}
_MEASURED = ("current", "voltage", "frequency", "z_real", "z_imag", "magnitude", "phase")
_MOST_ROWS_OF_NUMBERS = 40
"""So many in a row are the data, and no header is looked for below them."""
_MOST_INCOMPLETE = 0.2
_MOST_WORDS_IN_A_NAME = 8


@dataclass(frozen=True)
class Layout:
    """A measurement table: where it is, and what its columns hold."""

    sheet: Sheet
    header: Header
    roles: Roles
    format: vendors.Format
    settings: ReadSettings
    named: bool = True

    def first(self, role: str) -> Column:
        """The role's column. Two of one name and unit are refused."""
        best, *others = self.roles[role]
        name = self.header.names[best.index]
        if role in _MEASURED and any(self.header.names[other.index] == name for other in others):
            raise InputError(
                f"{self.sheet.where}: several columns are named '{name}'. Choose one by its number, as in "
                f"instrument.columns.{role}={best.index + 1}, or save each measurement by itself."
            )
        return best

    def load(self, numeric: Collection[int], text: Collection[int]) -> TableRows:
        if not self.header.sample:
            raise InputError(f"{self.sheet.where}: there are no rows under the header. Export it again.")
        cells = self.sheet.cells(self.header, numeric, text)
        cells.decimal = self.settings.decimal
        return cells

    def unit(self, role: str, column: Column) -> str | None:
        """The unit from the config, the heading or the vendor's habit. None if there is none."""
        quantity = units.QUANTITY[role]
        unit = self.settings.units.of(role) or column.unit or self.format.units.get(quantity)
        if unit and units.factor(quantity, unit) is None:
            raise InputError(
                f"{self.sheet.where}: the unit of column '{self.header.names[column.index]}' is not known. "
                f"Give it as instrument.units.{quantity}."
            )
        return unit

    def values(
        self, cells: TableRows, role: str, column: Column | None = None, strict: bool = True
    ) -> Floats:
        """A column in our units, with a note of any unit that had to be assumed."""
        column, quantity = column or self.first(role), units.QUANTITY[role]
        unit = self.unit(role, column)
        if column.rank == columns.BY_UNIT:
            cells.notes.append(f"Took column '{self.header.names[column.index]}' as the {role}, by its unit.")
        if unit is None and (unit := _USUAL_UNITS.get(quantity)):
            cells.notes.append(f"The {quantity} has no unit; took {unit} (instrument.units.{quantity}).")
        elif unit and units.is_per_area(unit):
            cells.notes.append(f"Took {unit} as a plain resistance, since the file gives no area.")
        elif unit == "mohm" and not (column.unit or self.settings.units.impedance):
            cells.notes.append("Took the impedance as milliohms, as this instrument writes it.")
        return cells.numbers(column.index, quantity, unit, strict)


def find_layout(sheet: Sheet, known: vendors.Format, settings: ReadSettings) -> Layout | list[str]:
    """The sheet's measurement table, or else the row that came nearest to being its header."""
    nearest, most, rowless, numbers_since = [], 0, None, 0
    for index, separator, row in sheet.candidates():
        size_limits.check_shape(sheet.where, len(row) if separator != SPACES else 1)
        if sum(bool(NUMBER.fullmatch(cell)) for cell in row) > 1:
            if index - numbers_since > _MOST_ROWS_OF_NUMBERS and known is vendors.TABLE:
                break
            continue
        if separator != SPACES or len(sheet.separators(index)) == 1:
            numbers_since = index
        roles = columns.assign(row, settings.columns, known.names)
        if (count := len(roles.keys() & {"time", "date", *_MEASURED})) > most and (
            separator != SPACES or len(row) < 8
        ):
            nearest, most = row, count
        if count > 1 and (layout := _under(sheet, sheet.header(index + 1, separator, row), known, settings)):
            if _has_numbers(layout):
                return layout
            rowless = rowless or (layout if separator != SPACES else None)
    return (None if rowless else _unnamed(sheet, known, settings, most)) or rowless or nearest


def _under(sheet: Sheet, header: Header, known: vendors.Format, settings: ReadSettings) -> Layout | None:
    if _is_prose(header):
        return None
    header = _with_unit_columns(header)
    roles = columns.assign(header.names, settings.columns, known.names)
    parts = [roles[role][0].rank <= 0 for role in ("z_real", "z_imag") if role in roles]
    if "frequency" not in roles and parts == [True, True]:
        raise InputError(
            f"{sheet.where}: impedance columns, but no frequency column. Export it again with the frequency, "
            "or name the column as instrument.columns.frequency."
        )
    if not (columns.has_spectrum(roles) or columns.has_trace(roles)):
        return None
    for role, name in settings.columns:
        applies = (role in _MEASURED[2:]) == columns.has_spectrum(roles)
        if name and applies and not (role in roles and roles[role][0].rank < 0):
            raise InputError(f"{sheet.where}: has no column '{name}'. Correct instrument.columns.{role}.")
    return Layout(sheet, header, roles, known, settings)


def _with_unit_columns(header: Header) -> Header:
    """Maccor gives an auxiliary input's unit in the next column of every row."""
    if "Units" not in header.names[1:] or not header.sample:
        return header
    names, row = list(header.names), header.sample[0]
    for index in range(1, min(len(names), len(row))):
        if names[index] == "Units" and row[index]:
            names[index - 1] += f" [{row[index]}]"
    return replace(header, names=names)


def _has_numbers(layout: Layout) -> bool:
    header = layout.header
    measured = [layout.roles[role][0].index for role in _MEASURED if role in layout.roles]
    for row in header.sample:
        if header.separator == SPACES and len(row) != len(header.names):
            continue
        if sum(index < len(row) and row[index].lstrip("-+−.,(")[:1].isdigit() for index in measured) > 1:
            return header.separator != SPACES or not any(cell.endswith((",", ";")) for cell in row)
    return False


def _is_prose(header: Header) -> bool:
    """Notes that list some columns: hardly a row of numbers follows, and they are ragged or in sentences."""
    rows = header.sample
    if 4 * sum(sum(bool(NUMBER.fullmatch(cell)) for cell in row) > 1 for row in rows) >= len(rows):
        return False
    ragged = 2 * sum(abs(len(row) - len(header.names)) > 1 for row in rows) > len(rows)
    return ragged or any(len(name.split()) > _MOST_WORDS_IN_A_NAME for name in header.names)


def _unnamed(sheet: Sheet, known: vendors.Format, settings: ReadSettings, names_seen: int) -> Layout | None:
    """Rows without names: in the vendor's order, in the user's, or three columns that can only be a sweep."""
    numbered = any(name and name.isdecimal() for _, name in settings.columns)
    for index, separator, row in sheet.candidates():
        numeric = sum(bool(NUMBER.fullmatch(cell)) for cell in row)
        if numeric < (max(3, 0.75 * len(known.unnamed)) if known.unnamed else 2 if numbered else 3):
            continue
        names = [*known.unnamed, *[""] * (len(row) - len(known.unnamed))]
        header = sheet.header(index, separator, names)
        if not known.unnamed and not numbered:
            above = index and any(sheet.row(index - 1, separator)[1:])
            if names_seen > 1 or above or not _is_sweep(header.sample):
                return None
            header = replace(header, names=["Frequency", "Z'", "Z''", *names[3:]])
        layout = _under(sheet, header, known, settings)
        return layout and replace(layout, named=bool(known.unnamed))
    return None


def _is_sweep(rows: list[list[str]]) -> bool:
    """Whether the first of three columns steps by a steady ratio, as frequencies do and times do not."""
    try:
        values = np.array([[float(cell.replace(",", ".")) for cell in row if cell] for row in rows])
    except ValueError:
        return False
    if len(rows) < 5 or values.shape[1] != 3 or not np.all(np.isfinite(values)) or values[:, 0].min() <= 0:
        return False
    ratios, steps = np.diff(np.log(values[:, 0])), np.abs(np.diff(values[:, 0]))
    one_way = abs(np.sign(ratios).sum()) == len(ratios)
    return bool(
        one_way and np.abs(ratios).max() < 3 * np.abs(ratios).min() and steps.max() > 1.3 * steps.min()
    )


def drop_text_rows(cells: TableRows, measured: Sequence[int]) -> None:
    """Leave out remarks, repeated headers and totals: rows with no number in any measured column."""
    if len(cells) and any(values.dtype == pl.String for values in cells.columns.values()):
        last = [values[-1] for values in cells.columns.values() if values.dtype == pl.String]
        keep = np.any([_starts_with_number(cells.columns[index]) for index in measured], axis=0)
        keep[-1] &= not any(TOTALS.fullmatch(cell or "") for cell in last)
        if not keep.all():
            line = cells.lines[int(keep.argmin())]
            cells.notes.append(f"Left out {(~keep).sum()} line(s) without a measurement, first line {line}.")
            cells.keep(keep)


def _starts_with_number(values: pl.Series) -> np.ndarray:
    found = values.str.contains(r"^\W*\d") if values.dtype == pl.String else values.is_not_null()
    return found.fill_null(False).to_numpy()


def complete_rows(cells: TableRows, values: dict[int, Floats], among: np.ndarray | None = None) -> np.ndarray:
    """The rows that have all these columns. A few that do not are noted, and many are an error."""
    missing = np.any([np.isnan(column) for column in values.values()], axis=0)
    among = np.ones(len(missing), dtype=bool) if among is None else among
    missing &= among
    if count := int(missing.sum()):
        row = int(missing.argmax())
        column = next(index for index, numbers in values.items() if np.isnan(numbers[row]))
        if count > max(1, _MOST_INCOMPLETE * among.sum()):
            raise cells.error(row, column, f"has no value, and {count} rows lack one. Fill or delete them.")
        cells.notes.append(f"Dropped {count} row(s) with a value missing, first {cells.place(row, column)}.")
    return among & ~missing
