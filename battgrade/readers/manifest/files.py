"""The files that a manifest's cells name."""

from __future__ import annotations

import re
from pathlib import Path

import polars as pl

from battgrade.readers.tables import units
from battgrade.readers.tables.values import MISSING

_FILE_COLUMN = re.compile(r".*(?<!pro)(file|filename|filepath|path|파일)s?\d*")
# Columns of these names hold files only if their cells look like file names.
_MAY_BE_FILES = re.compile(
    r"(eis|spectrum|spectra|impedance|trace|cycler|capacity|discharge)(data)?|data|log"
)
_FILE_NAME = r"\.[A-Za-z][A-Za-z0-9]{0,9}$"
_NOT_MEASUREMENTS = re.compile("photo|image|picture|report|certificate|datasheet")


def holds_files(heading: str, cells: pl.Series) -> bool:
    key = units.squash(heading)
    if _FILE_COLUMN.fullmatch(key):
        return not _NOT_MEASUREMENTS.search(key)
    return bool(_MAY_BE_FILES.fullmatch(key) and cells.count() and cells.str.contains(_FILE_NAME).all())


def paths(folder: Path, cell: str | None) -> list[Path]:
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
