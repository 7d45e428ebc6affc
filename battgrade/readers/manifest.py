"""A lot's manifest: which files, channel and intake findings belong to each module."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from battgrade.errors import InputError
from battgrade.readers import dates, units
from battgrade.readers.cells import MISSING
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables import Table, open_table

_OCV = "(ocv|opencircuitvoltage|rest(ing)?voltage|voltage)"
_DATE = "(ocv)?(date|time|datetime)"
_EARLIER = "(1|first|earlier|earliest|initial|previous|before|arrival|start)"
_LATER = "(2|second|later|last|latest|final|after|end)"
# Patterns for squashed headings.
_SYNONYMS = {
    "channel": "ch|chan|channel(no|number|id)|채널",
    "appearance": "visual(inspection|check)?|외관",
    "insulation_mohm": "(insulation|isolation|iso)(resistance)?((at)?\\d+k?v(dc)?)?|riso|절연(저항)?",
    "insulation_ok": "(insulation|isolation)(test|result|check|pass|passed|status)",
    "ocv_v": f"{_OCV}{_LATER}?|{_LATER}{_OCV}|전압",
    "earlier_ocv_v": f"{_OCV}{_EARLIER}|{_EARLIER}{_OCV}",
    "ocv_date": f"{_DATE}{_LATER}|{_LATER}{_DATE}|{_OCV}{_LATER}(date|time)|ocv(time|datetime)|date",
    "earlier_ocv_date": f"{_DATE}{_EARLIER}|{_EARLIER}{_DATE}|{_OCV}{_EARLIER}(date|time)",
    "rest_days": "days|days(of)?rest(ed|ing)?|days(between|apart)|(storage|resting|stand)days",
}
_NAMES = ["module_id", "resistance_ohm", "temperature_c", *_SYNONYMS]
_NUMBERS = ("ocv_v", "earlier_ocv_v", "rest_days", "resistance_ohm", "temperature_c")
_FILE_COLUMN = re.compile(r".*(?<!pro)(file|filename|filepath|path|파일)s?\d*")
# Columns of these names hold files only if their cells look like file names.
_MAY_BE_FILES = re.compile(
    r"(eis|spectrum|spectra|impedance|trace|cycler|capacity|discharge)(data)?|data|log"
)
_FILE_NAME = r"\.[A-Za-z][A-Za-z0-9]{0,9}$"
_NOT_MEASUREMENTS = re.compile("photo|image|picture|report|certificate|datasheet")
_PASSED = {
    "ok",
    "okay",
    "pass",
    "passed",
    "good",
    "true",
    "yes",
    "y",
    "ol",
    "inf",
    "∞",
    "합격",
    "양호",
    "정상",
}
_FAILED = {"fail", "failed", "bad", "false", "no", "n", "ng", "nok", "not ok", "불합격", "불량"}


@dataclass(frozen=True)
class ManifestEntry:
    """One module. What the manifest does not say is None."""

    module_id: str
    files: tuple[Path, ...] = ()
    channel: str | None = None
    appearance: str | None = None
    insulation_mohm: float | None = None
    """In megaohms. ">500" gives 500, and "<1" just under 1."""
    insulation_ok: bool | None = None
    ocv_v: float | None = None
    ocv_date: datetime | None = None
    earlier_ocv_v: float | None = None
    earlier_ocv_date: datetime | None = None
    rest_days: float | None = None
    """Between the two resting voltages: as given, or else from their dates."""
    resistance_ohm: float | None = None
    temperature_c: float | None = None
    capacity_ah: float | None = None
    extra: dict[str, str] = field(default_factory=dict)
    """The other columns' text, by heading. An empty cell is left out."""


def read_manifest(path: Path, settings: ReadSettings | None = None) -> list[ManifestEntry]:
    """The entries in the manifest's order. Several rows of one module are merged, unless they contradict."""
    path, settings = Path(path), settings or ReadSettings()
    table = open_table(path, _NAMES, ["module_id"], settings, _SYNONYMS)
    _check_insulation_is_read(table)
    if "earlier_ocv_v" not in table.found:
        # Without two voltages no date is needed, so it is carried along and cannot stop the lot.
        loose = {"earlier_ocv_date": None, "ocv_date": "ocvdate"}
        for name, exact in loose.items():
            if name in table.found and units.squash(table.cells.names[table.found[name][0]]) != exact:
                del table.found[name]
    entries: dict[str, ManifestEntry] = {}
    for row, entry in enumerate(_rows(path, table, settings)):
        where = f"{path}, line {table.cells.lines[row]}"
        earlier = entries.get(entry.module_id)
        entries[entry.module_id] = _merged(earlier, entry, where) if earlier else entry
    if not entries:
        raise InputError(f"{path}: lists no module. Add a row for each.")
    _check_owners(path, list(entries.values()))
    return [_with_rest(entry, path) for entry in entries.values()]


def _check_insulation_is_read(table: Table) -> None:
    """A failed insulation test must not pass for a remark because of its heading."""
    unread = [name for name in table.others() if units.squash(name).startswith("insul")]
    if unread and not table.found.keys() & {"insulation_mohm", "insulation_ok"}:
        raise InputError(
            f"{table.cells.where}: the unit of column '{unread[0]}' is not known. "
            "Name it insulation_mohm for megaohms, or insulation_ok for pass and fail."
        )


def _rows(path: Path, table: Table, settings: ReadSettings) -> Iterator[ManifestEntry]:
    values = _findings(table, settings)
    others = {name: table.text(column) for name, column in table.others().items()}
    files = [others.pop(name).to_list() for name in list(others) if _holds_files(name, others[name])]
    extra = {name: cells.to_list() for name, cells in others.items()}
    for row, module_id in enumerate(values["module_id"]):
        if module_id is None:
            raise table.cells.error(
                row, table.found["module_id"][0], "is empty. Give each row its module's id."
            )
        yield ManifestEntry(
            **{name: column[row] for name, column in values.items()},
            files=tuple(dict.fromkeys(file for column in files for file in _paths(path.parent, column[row]))),
            extra={name: cells[row] for name, cells in extra.items() if cells[row] is not None},
        )


def _findings(table: Table, settings: ReadSettings) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for name, (column, _) in table.found.items():
        if name in _NUMBERS:
            numbers = table.numbers(name)
            _check_range(table, name, numbers)
            values[name] = pl.Series(numbers, nan_to_null=True).to_list()
        elif name.endswith("_date"):
            values[name] = _dates(table, column, settings)
        elif not name.startswith("insulation"):
            values[name] = table.text(column).to_list()
    return values | _insulation(table)


def _check_range(table: Table, name: str, numbers: np.ndarray) -> None:
    if name.endswith("_v") and (wrong := np.abs(numbers) > 1500).any():
        problem = "is no module's voltage. If it is in millivolts, write (mV) in the heading."
    elif name in ("rest_days", "resistance_ohm") and (wrong := numbers <= 0).any():
        problem = "must be above 0. Empty the cell if it was not measured."
    else:
        return
    raise table.cells.error(int(wrong.argmax()), table.found[name][0], problem)


def _dates(table: Table, column: int, settings: ReadSettings) -> list[datetime | None]:
    options = dates.readings(table.cells, column, settings.date_order)
    for other in (table.found.get(name, (column,))[0] for name in ("ocv_date", "earlier_ocv_date")):
        if len(options) > 1 and other != column:
            # One writer keeps to one order, so a 13th in the other column settles this one.
            orders = [order for order in ("dmy", "mdy") if dates.fits(table.cells, other, order)]
            options = dates.readings(table.cells, column, orders[0]) if len(orders) == 1 else options
    if len(options) > 1:
        row = int(np.argmax(np.abs(options[0] - options[1]) > 0))
        problem = "may have its day or its month first. Give instrument.date_order=dmy or mdy."
        raise table.cells.error(row, column, problem)
    start = datetime(1970, 1, 1)
    return [None if np.isnan(s) else start + timedelta(seconds=round(s, 3)) for s in options[0].tolist()]


def _insulation(table: Table) -> dict[str, list[Any]]:
    """Either column may hold readings, bounds such as >500, or verdicts."""
    cells = table.cells
    megaohms: list[float | None] = [None] * len(cells)
    verdicts: list[bool | None] = [None] * len(cells)
    for name in (name for name in ("insulation_mohm", "insulation_ok") if name in table.found):
        column, unit = table.found[name]
        text = table.text(column).str.normalize("NFKC")
        words = text.str.to_lowercase().fill_null("").to_list()
        flags = {"1": True, "0": False} if name == "insulation_ok" and set(words) <= {"0", "1", ""} else {}
        said = [flags.get(word, word in _PASSED if word in _PASSED | _FAILED else None) for word in words]
        readings = text.set(pl.Series([each is not None for each in said], dtype=pl.Boolean), None)
        cells.columns[column] = readings.str.replace(r"^[<>≥≤]=?\s*", "")
        for row, number in enumerate(cells.numbers(column, "insulation", unit).tolist()):
            if not np.isnan(number):
                megaohms[row] = float(np.nextafter(number, 0)) if re.match("<[^=]", words[row]) else number
            elif said[row] is not None and verdicts[row] is not False:
                verdicts[row] = said[row]
    return {"insulation_mohm": megaohms, "insulation_ok": verdicts}


def _holds_files(heading: str, cells: pl.Series) -> bool:
    key = units.squash(heading)
    if _FILE_COLUMN.fullmatch(key):
        return not _NOT_MEASUREMENTS.search(key)
    return bool(_MAY_BE_FILES.fullmatch(key) and cells.count() and cells.str.contains(_FILE_NAME).all())


def _paths(folder: Path, cell: str | None) -> list[Path]:
    """A cell's files. It may list several, and may have been typed on Windows, where case does not count."""
    if cell is None or cell.lower() in MISSING:
        return []
    cell = cell.replace("\\", "/")
    names = [cell]
    if re.search(r"[;|\n,]", cell) and not _exists(folder / cell):
        names = re.split(r"[;|\n]|(?<=\.\w{3}),|(?<=\.\w{4}),|(?<=\.z),", cell)
    return [_existing(folder, name.strip()) for name in names if name.strip()]


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _existing(folder: Path, name: str) -> Path:
    if _exists(folder / name) or Path(name).is_absolute():
        return folder / name
    path = folder
    for part in Path(name).parts:
        if not _exists(path / part) and _exists(path) and path.is_dir():
            alike = [entry.name for entry in path.iterdir() if entry.name.casefold() == part.casefold()]
            part = alike[0] if len(alike) == 1 else part
        path /= part
    return path


def _merged(first: ManifestEntry, second: ManifestEntry, where: str) -> ManifestEntry:
    values: dict[str, Any] = {"files": tuple(dict.fromkeys(first.files + second.files))}
    for name in (each.name for each in fields(first) if each.name not in ("files", "extra")):
        old, new = getattr(first, name), getattr(second, name)
        # With a row for each file, the channel and the temperature may be each file's own.
        per_file = name in ("channel", "temperature_c") and second.files and second.files != first.files
        if old is not None and new is not None and old != new and not per_file:
            raise InputError(
                f"{where}: module '{first.module_id}' has {name} {new} here and {old} above. Keep one."
            )
        values[name] = new if old is None else old
    extra = dict(first.extra)
    for name, text in second.extra.items():
        extra[name] = text if extra.get(name, text) == text else f"{extra[name]}; {text}"
    return ManifestEntry(**values, extra=extra)


def _check_owners(path: Path, entries: list[ManifestEntry]) -> None:
    owners: dict[Path, str] = {}
    for entry in entries:
        for file in entry.files:
            if (owner := owners.setdefault(file, entry.module_id)) != entry.module_id:
                raise InputError(
                    f"{path}: {file.name} is listed for both '{owner}' and '{entry.module_id}'. "
                    "Give each module its own files."
                )


def _with_rest(entry: ManifestEntry, path: Path) -> ManifestEntry:
    if entry.ocv_v is None and entry.earlier_ocv_v is not None:
        # The only voltage is the module's resting voltage, whichever column it is in.
        moved = {"ocv_v": entry.earlier_ocv_v, "ocv_date": entry.earlier_ocv_date}
        return replace(entry, **moved, earlier_ocv_v=None, earlier_ocv_date=None)  # type: ignore[arg-type]
    if entry.ocv_date is None or entry.earlier_ocv_date is None:
        return entry
    days = (entry.ocv_date - entry.earlier_ocv_date) / timedelta(days=1)
    if days < 0 or (entry.rest_days is not None and abs(entry.rest_days - days) > 1):
        raise InputError(
            f"{path}: module '{entry.module_id}' has its second voltage {days:g} days after its first"
            + (f", but rest_days is {entry.rest_days:g}" if days >= 0 else "")
            + ". Correct the dates."
        )
    return replace(entry, rest_days=entry.rest_days or days or None)
