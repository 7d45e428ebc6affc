"""One stock from several runs or tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import polars as pl

from battgrade.errors import InputError
from battgrade.grading.pack_problem import PackSettings
from battgrade.grading.pack_reasons import counted
from battgrade.grading.pack_stock import GROUP_LIMITS, NUMBERS, TEXT, active_limits, check_ids
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables import read_table
from battgrade.store.run import is_run, read_config, read_run

SameId = Literal["refuse", "distinct", "last"]

_TYPE_KEYS = ("rated_ah", "v_min", "v_max", "series")
_TABLE_NAMES = ("modules.parquet", "modules.csv")


@dataclass(frozen=True, eq=False)
class _Source:
    """A `modules` table, and the config of the run that wrote it, which is empty for a user's own."""

    path: Path
    table: pl.DataFrame
    config: dict[str, Any]

    @property
    def module_type(self) -> str | None:
        module = self.config.get("module")
        if not isinstance(module, dict) or any(module.get(key) is None for key in _TYPE_KEYS):
            return None
        return "{:g} Ah, {:g} to {:g} V, {:g}S".format(*(module[key] for key in _TYPE_KEYS))

    @property
    def simulated(self) -> bool:
        instrument = self.config.get("instrument")
        return isinstance(instrument, dict) and instrument.get("driver") == "simulated"


@dataclass(frozen=True, eq=False)
class Stock:
    modules: pl.DataFrame
    files: list[Path]
    notes: list[str]
    simulated: bool
    """Whether any module is the simulator's."""


def read_stock(
    inputs: Sequence[Path],
    settings: PackSettings,
    same_id: SameId = "refuse",
    reading: ReadSettings | None = None,
) -> Stock:
    """Pool tables, run folders and folders of runs. With several, a `run` column says which is from where."""
    found = [file for path in inputs for file in _tables_in(path)]
    sources = [_read(file, settings, reading) for file in {file.resolve(): file for file in found}.values()]
    files, simulated = [source.path for source in sources], any(source.simulated for source in sources)
    notes = [f"{folder} is a run with no modules table, and was left out." for folder in _unfinished(inputs)]
    if len(sources) == 1:
        return Stock(sources[0].table, files, notes, simulated)
    notes += _compare_types(sources)
    tables = [
        source.table.with_columns(
            run=pl.lit(name), **{f"has_{c}": pl.lit(c in source.table.columns) for c in ("status", "grade")}
        )
        for source, name in zip(sources, _names(files), strict=True)
    ]
    seeds = {source.config.get("seed") for source in sources if source.simulated}
    if same_id == "refuse" and len(seeds) == len(sources):
        same_id = "distinct"  # The simulator makes other modules from each seed.
    modules, note = _settle_ids(pl.concat(tables, how="diagonal"), same_id)
    return Stock(modules, files, notes + note, simulated)


def _table_of(folder: Path) -> Path | None:
    return next((folder / name for name in _TABLE_NAMES if (folder / name).is_file()), None)


def _subfolders(folder: Path) -> list[Path]:
    """The folders below, down to the runs and not into them."""
    if is_run(folder) or _table_of(folder):
        return [folder]
    children = sorted(child for child in folder.iterdir() if child.is_dir() and not child.is_symlink())
    return [run for child in children if not child.name.startswith(".") for run in _subfolders(child)]


def _tables_in(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"input={path}: there is no such file or folder.")
    if not path.is_dir():
        return [path]
    if not (tables := [table for folder in _subfolders(path) if (table := _table_of(folder))]):
        raise InputError(
            f"input={path} holds no finished `grade` run. Give one, or the path of a modules table."
        )
    return sorted(
        tables, key=lambda table: read_run(table.parent).get("started", "") if is_run(table.parent) else ""
    )


def _unfinished(inputs: Sequence[Path]) -> list[Path]:
    folders = [folder for path in inputs if path.is_dir() for folder in _subfolders(path)]
    return [f for f in folders if not _table_of(f) and read_run(f).get("command") == "grade"]


def _read(path: Path, settings: PackSettings, reading: ReadSettings | None) -> _Source:
    table = read_table(
        path, text=TEXT, numbers=NUMBERS, required=("module_id", "capacity_ah"), settings=reading
    )
    table = table.select(name for name in (*TEXT, *NUMBERS) if name in table.columns)
    table = table.filter(pl.any_horizontal(pl.all().is_not_null()))
    if table.is_empty():
        raise InputError(f"{path}: the table has no rows.")
    for key in active_limits(settings):
        if key in GROUP_LIMITS and GROUP_LIMITS[key] not in table.columns:
            raise InputError(
                f"{path}: it has no {GROUP_LIMITS[key]} column. Add one, or set pack.{key}=null."
            )
    try:
        check_ids(table["module_id"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    of_a_run = path.name in _TABLE_NAMES and is_run(path.parent)
    return _Source(path, table, read_config(path.parent) if of_a_run else {})


def _compare_types(sources: Sequence[_Source]) -> list[str]:
    types = {source.module_type: source.path.parent for source in sources if source.module_type}
    if len(types) > 1:
        listed = "; ".join(f"{folder} has {kind}" for kind, folder in types.items())
        raise InputError(
            f"Modules of different types cannot share a pack: {listed}. Bin each type on its own."
        )
    notes = []
    if unknown := sum(source.module_type is None for source in sources):
        notes.append(
            f"No module type is recorded for {counted(unknown, 'table')}. Check that all are of one type."
        )
    if len({source.simulated for source in sources}) > 1:
        notes.append("The stock mixes simulated modules with others.")
    return notes


def _names(files: Sequence[Path]) -> list[str]:
    """A name for each table: its run's, or its own, with as many parent folders as tell them apart."""
    paths = [file.resolve().parent if file.name in _TABLE_NAMES else file.resolve() for file in files]
    for depth in range(1, max(len(path.parts) for path in paths)):
        names = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            return names
    return [file.as_posix() for file in files]


def _settle_ids(modules: pl.DataFrame, same_id: SameId) -> tuple[pl.DataFrame, list[str]]:
    repeated = pl.col("module_id").is_duplicated()
    if (clashes := modules.filter(repeated)).is_empty():
        return modules, []
    first = clashes["module_id"][0]
    runs = " and ".join(clashes.filter(pl.col("module_id") == first)["run"].head(2))
    what = f"{counted(clashes['module_id'].n_unique(), 'id')} in more than one run, such as {first} in {runs}"
    if same_id == "refuse":
        raise InputError(
            f"The stock has {what}. Give same_id=distinct if these are different modules, or same_id=last "
            "if they were tested again and the last result counts."
        )
    if same_id == "last":
        latest = modules.unique("module_id", keep="last", maintain_order=True)
        return latest, [f"The stock has {what}. The last result of each counts."]
    named = pl.when(repeated).then(pl.format("{}/{}", "run", "module_id")).otherwise("module_id")
    return modules.with_columns(module_id=named), [
        f"The stock has {what}. They count as different modules, named run/id."
    ]
