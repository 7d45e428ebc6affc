"""The public functions. They take paths, polars tables and the command line's keys, and give its tables."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import Field

from battgrade import presets
from battgrade.cycling.analysis import analyse
from battgrade.cycling.pulses.fit import PulseSettings
from battgrade.cycling.rests import RestSettings
from battgrade.eis.circuit import CircuitSettings
from battgrade.eis.engine import FitSettings, fit_spectra
from battgrade.errors import ConfigError, InputError
from battgrade.estimators.soh.calibration import Calibration, calibration_file
from battgrade.grading.rapid import estimates as rapid
from battgrade.grading.settings import Grader, GradeSettings
from battgrade.grading.table import GradeTable
from battgrade.packs.matching import PackSettings, match
from battgrade.packs.screen import column_notes
from battgrade.pipeline import analysis as chunk
from battgrade.pipeline import gathering as recorded
from battgrade.pipeline.results import write_results
from battgrade.readers import measurement
from battgrade.readers.logs import read_logs
from battgrade.readers.lot.scan import scan_lot
from battgrade.readers.reference import read_reference
from battgrade.readers.settings import ReadSettings
from battgrade.readers.spectra import read_spectra
from battgrade.records import ModuleType, Spectrum
from battgrade.report.lot.page import write_report
from battgrade.settings import Settings
from battgrade.store.lot import LotRecord, has_lot
from battgrade.store.run import read_run, start_run, update_run

Where = str | Path
Keys = Mapping[str, Any] | None
Preset = str | Path | Mapping[str, Any]
"""A preset's name, a YAML file, or the keys themselves."""
Tables = dict[str, pl.DataFrame]

_SPECTRUM_COLUMNS = ("frequency_hz", "z_real_ohm", "z_imag_ohm")
_CHUNK = 100


class _RestLevel(Settings):
    confidence_pct: float = Field(gt=0, lt=100)


class _EstimateLevel(Settings):
    confidence_pct: float = Field(ge=50, lt=100)


def read(path: Where, *, instrument: Keys = None) -> Tables:
    """One instrument file as `trace` and `spectra`, whichever it holds, and `notes` on what was assumed."""
    found = measurement.read(_path("path", path), _reading(instrument))
    tables = {"notes": _notes(found.notes)}
    if found.trace is not None:
        tables["trace"] = found.trace.to_frame()
    if found.spectra:
        sweeps = [
            spectrum.to_frame().select(pl.lit(name, pl.String).alias("measurement_id"), pl.all())
            for name, spectrum in read_spectra(_path("path", path), _reading(instrument)).spectra.items()
        ]
        tables["spectra"] = pl.concat(sweeps, how="diagonal")
    return tables


def fit(
    spectra: Where | pl.DataFrame, *, circuit: Preset = "two_arc", fit: Keys = None, instrument: Keys = None
) -> Tables:
    """`fits` and `fitted`, for the spectra in a file, a folder or a table."""
    model = CircuitSettings.parse(_circuit(circuit), "circuit.")
    settings, reading = FitSettings.parse(_or_defaults(fit), "fit."), _reading(instrument)
    if isinstance(spectra, pl.DataFrame):
        found = _spectra_of(spectra)
    else:
        files = read_spectra(_path("spectra", spectra), reading)
        if files.failed:
            raise InputError(next(iter(files.failed.values())))
        found = files.spectra
    result = fit_spectra(found, model, settings)
    return {"fits": result.fits, "fitted": result.fitted}


def analyze(
    path: Where,
    *,
    module: Preset,
    pulse: Keys = None,
    rest: Keys = None,
    instrument: Keys = None,
    confidence_pct: float = 90.0,
) -> Tables:
    """`discharges`, `pulses`, `rests`, `steps` and `dqdv`, for one battery's cycler files."""
    kind = ModuleType.parse(_keys("module", module), "module.")
    rests = RestSettings.parse(_or_defaults(rest), "rest.")
    pulses = PulseSettings.parse(_or_defaults(pulse), "pulse.")
    confidence_pct = _RestLevel.parse({"confidence_pct": confidence_pct}).confidence_pct
    _warn_of(kind)
    found = read_logs(_path("path", path), kind, _reading(instrument), rests, confidence_pct)
    if found.failed:
        raise found.failed[0]
    return analyse(found.logs, pulses).tables


def estimate(
    path: Where,
    *,
    calibration: Where,
    grading: Preset = "default",
    instrument: Keys = None,
    confidence_pct: float = 90.0,
) -> Tables:
    """`estimates`, for a reference set or a `grade` run."""
    table = GradeTable.parse(_keys("grading", grading), "grading.")
    confidence_pct = _EstimateLevel.parse({"confidence_pct": confidence_pct}).confidence_pct
    calibration = _path("calibration", calibration)
    reference = read_reference(_path("path", path), _reading(instrument), labels=False)
    return {"estimates": rapid.estimate(Calibration.load(calibration), reference, table, confidence_pct)}


def grade(
    path: Where,
    out: Where,
    *,
    module: Preset,
    circuit: Preset = "two_arc",
    grading: Preset = "default",
    protocol: Preset = "full",
    instrument: Keys = None,
    **keys: Any,
) -> Tables:
    """Grade a lot's recorded files into the new run folder `out`, without Prefect.

    Gives `modules`, `cells`, and `notes`, which are the lines that the command prints.
    """
    groups = {"module": module, "grading": grading, "protocol": protocol}
    given = (
        keys | {name: _keys(name, value) for name, value in groups.items()} | {"circuit": _circuit(circuit)}
    )
    grader, reading, source, run = (
        Grader.load(GradeSettings.parse(given)),
        _reading(instrument),
        _path("path", path),
        _path("out", out),
    )
    _warn_of(grader.settings.module)
    if has_lot(source):
        raise InputError(f"{source} is a finished run. `battgrade grade input=…` grades it again.")
    if run.resolve() == source.resolve():
        raise ConfigError(f"out={run} would write over the input {source}. Choose another folder.")
    if run.is_dir() and any(run.iterdir()):
        raise InputError(f"{run} is not empty. Choose a new folder.")
    found = scan_lot(source, reading)
    lot = LotRecord(source="files", measured_with={"input": str(source.resolve())})
    recorded.list_files(lot, found)
    start_run(
        run, "grade", grader.settings.model_dump(mode="json"), [*found.tables, *_models(grader.settings)]
    )
    lot.save(run)
    hashes, ids = read_run(run)["inputs"], lot.module_ids
    for place, each in enumerate(found.modules):
        hashes |= recorded.import_files(run, each, recorded.entry_of(each.entry), place, reading, grader)
    update_run(run, inputs=hashes)
    model = chunk.lot_circuit(run, ids, grader)
    chunks = [
        chunk.analyse(run, ids[first : first + _CHUNK], grader, model, None)
        for first in range(0, len(ids), _CHUNK)
    ]
    results = write_results(run, lot, chunks, grader)
    write_report(run)
    return {"modules": results.modules, "cells": results.cells, "notes": _notes(results.lines)}


def bin(modules: pl.DataFrame, *, pack: Keys = None) -> Tables:
    """`packs`, `layout`, `unused` and `notes`, for a table with `module_id`, `capacity_ah` and `resistance_ohm`."""
    settings = PackSettings.parse(_or_defaults(pack), "pack.")
    if not isinstance(modules, pl.DataFrame):
        raise InputError(f"modules must be a polars DataFrame, and is of type {type(modules).__name__}.")
    matching = match(modules, settings, column_notes(modules))
    notes = _notes(matching.notes)
    return {"packs": matching.packs, "layout": matching.layout, "unused": matching.unused, "notes": notes}


def _notes(lines: Iterable[str]) -> pl.DataFrame:
    return pl.DataFrame({"note": list(lines)}, {"note": pl.String})


def _models(settings: GradeSettings) -> list[Path]:
    calibration = calibration_file(settings.calibration) if settings.calibration else None
    return [path for path in (settings.life.fleet, calibration) if path]


def _warn_of(module: ModuleType) -> None:
    for doubt in module.doubts():
        warnings.warn(doubt, stacklevel=3)


def _path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or given == "":
        raise ConfigError(f"{name}={given!r:.60} is not usable. Give a path.")
    return Path(os.path.expanduser(given))  # noqa: PTH111 (must not raise)


def _or_defaults(given: Keys) -> Any:
    return {} if given is None else given


def _keys(group: str, given: Preset) -> dict[str, Any]:
    if not isinstance(given, Mapping | str | os.PathLike):
        raise ConfigError(
            f"{group}={given!r:.60} is not usable. Give a preset's name, a YAML file or a dict."
        )
    return dict(given) if isinstance(given, Mapping) else presets.load(group, given)


def _circuit(given: Preset) -> dict[str, Any]:
    written_out = (
        isinstance(given, str) and any(map(str.isdigit, given)) and not given.endswith((".yaml", ".yml"))
    )
    return (
        {"topology": given}
        if written_out and given not in presets.names("circuit")
        else _keys("circuit", given)
    )


def _reading(instrument: Keys) -> ReadSettings:
    return ReadSettings.parse(_or_defaults(instrument), "instrument.")


def _spectra_of(table: pl.DataFrame) -> dict[str, Spectrum]:
    if missing := [name for name in _SPECTRUM_COLUMNS if name not in table.columns]:
        raise InputError(f"The table of spectra lacks the column {missing[0]}.")
    if "measurement_id" not in table.columns:
        return {"1": Spectrum.from_frame(table.select(_SPECTRUM_COLUMNS))}
    groups = table.group_by("measurement_id", maintain_order=True)
    return {str(name): Spectrum.from_frame(rows.select(_SPECTRUM_COLUMNS)) for (name,), rows in groups}
