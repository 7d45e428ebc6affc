"""The runs in a sweep's folder, or in any folder of runs, read for comparison."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from battgrade.errors import BattgradeError, InputError
from battgrade.grading.table import GradeTable
from battgrade.packs.matching import FORMAT_VERSION, MATCHING_FILE
from battgrade.store.files import read_versioned
from battgrade.store.run import is_run, read_config, read_run
from battgrade.store.tables import read_parquet

FAILED, UNREADABLE = "failed", "unreadable"

_NEWEST_SWEEP = _NEWEST_SUMMARY = 1
_STATUSES = {0: "ok", 1: "partial", 130: "stopped"}
_MODULES = {
    **dict.fromkeys(("module_id", "status", "grade", "soh_source"), pl.String()),
    **dict.fromkeys(("capacity_ah", "soh_pct", "soh_low_pct", "soh_high_pct"), pl.Float64()),
}
_FITS = {"residual_pct": pl.Float64(), "valid": pl.Boolean()}


@dataclass(frozen=True, eq=False)
class Variant:
    """One run. A table that its command does not write, or that it failed to, has no rows."""

    name: str
    status: str = "ok"
    error: str | None = None
    overrides: dict[str, str] = field(default_factory=dict)
    """What the sweep set for this variant, as it was typed."""
    config: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    grading: GradeTable | None = None
    modules: pl.DataFrame = field(default_factory=pl.DataFrame)
    """With `outcome`: the grade, or the status of a module without one."""
    fits: pl.DataFrame = field(default_factory=pl.DataFrame)
    usable_ah: float | None = None
    lot: str = ""
    """Equal for runs in which an id means the same module."""
    page: Path | None = None


def read_variants(folder: Path) -> list[Variant]:
    """The variants that a sweep lists, or else the runs directly inside `folder`."""
    if not folder.is_dir():
        raise InputError(
            f"input={folder} is not a folder. Give the folder of a sweep, or one that holds runs."
        )
    if (folder / "sweep.json").is_file():
        listed = read_versioned(folder / "sweep.json", _NEWEST_SWEEP).get("variants", [])
        variants = [_from_sweep(folder, entry) for entry in listed]
    else:
        runs = sorted(filter(_is_variant, folder.iterdir()), key=lambda run: (run.name.zfill(9), run.name))
        variants = [read_variant(run) for run in runs]
    if not variants:
        cause = "is a single run. Give the folder above it" if is_run(folder) else "holds no runs. Make some"
        raise InputError(f"input={folder} {cause}, or sweep with `battgrade -m key=a,b`.")
    if all(variant.status in (FAILED, UNREADABLE) for variant in variants):
        raise InputError(f"input={folder}: no variant has results. The first: {variants[0].error}")
    return variants


def read_variant(folder: Path) -> Variant:
    return _read(Variant(folder.name), folder)


def _is_variant(folder: Path) -> bool:
    return is_run(folder) and not (folder / "comparison.html").exists()


def _from_sweep(folder: Path, entry: dict[str, Any]) -> Variant:
    overrides = {key.lstrip("+"): value for key, _, value in (w.partition("=") for w in entry["overrides"])}
    status = FAILED if entry["error"] else _STATUSES.get(entry["status"], FAILED)
    variant = Variant(entry["folder"], status, entry["error"], overrides)
    # What a failed variant's folder holds may be half written, or left by an earlier sweep.
    return variant if status == FAILED else _read(variant, folder / entry["folder"])


def _read(variant: Variant, folder: Path) -> Variant:
    try:
        command, config = read_run(folder).get("command"), read_config(folder)
        pages = sorted(folder.glob("*.html"), key=lambda page: (page.name != "report.html", page.name))
        variant = replace(variant, config=config, lot=_lot(config), page=next(iter(pages), None))
        if command in ("grade", "fit"):
            variant = replace(variant, fits=_table(folder / "fits.parquet", _FITS))
        if (folder / MATCHING_FILE).is_file():
            usable_ah = read_versioned(folder / MATCHING_FILE, FORMAT_VERSION).get("usable_ah")
            variant = replace(variant, usable_ah=usable_ah)
        return _with_grades(variant, folder) if command == "grade" else variant
    except BattgradeError as error:
        return Variant(variant.name, UNREADABLE, str(error), variant.overrides)


def _with_grades(variant: Variant, folder: Path) -> Variant:
    summary = read_versioned(folder / "summary.json", _NEWEST_SUMMARY)
    outcome = pl.when(pl.col("status") == "graded").then("grade").otherwise("status")
    modules = _table(folder / "modules.parquet", _MODULES).with_columns(outcome=outcome)
    status = "partial" if variant.status == "ok" and "error" in modules["status"] else variant.status
    grading = GradeTable.stored(summary.get("grading"), f"{folder / 'summary.json'}: grading.")
    return replace(variant, status=status, summary=summary, grading=grading, modules=modules)


def _table(path: Path, schema: dict[str, Any]) -> pl.DataFrame:
    try:
        stored = read_parquet(path)
        return stored.select(
            (pl.col(name) if name in stored else pl.repeat(None, pl.len())).cast(kind).alias(name)
            for name, kind in schema.items()
        )
    except (OSError, pl.exceptions.PolarsError):
        raise InputError(f"{path}: missing or damaged. Run that variant again.") from None


def _lot(config: dict[str, Any], seen: tuple[Path, ...] = ()) -> str:
    """What a run's modules are known by: their folder, what the simulator made them from, or their manifest."""
    if config.get("input"):
        source = Path(config["input"]).resolve()
        graded_again = source not in seen and is_run(source)
        return _lot(read_config(source), (*seen, source)) if graded_again else str(source)
    bench, module, batch = (config.get(key) or {} for key in ("instrument", "module", "batch"))
    if bench.get("driver", "simulated") != "simulated":
        return f"manifest {batch.get('manifest')}"
    # The size is left out, since a larger simulated lot begins with the smaller one's modules.
    ratings = [module.get(key) for key in ("rated_ah", "v_min", "v_max", "series", "ocv")]
    return json.dumps([config.get("seed"), bench.get("lot"), ratings], sort_keys=True, default=str)
