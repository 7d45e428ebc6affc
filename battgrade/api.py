"""The public functions. They take paths, polars tables and the command line's keys, and give its tables."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from battgrade import presets
from battgrade.cycling.analysis import analyse
from battgrade.cycling.pulse_fit import PulseSettings
from battgrade.cycling.rests import RestSettings
from battgrade.eis.circuit import CircuitSettings
from battgrade.eis.engine import FitSettings, fit_spectra
from battgrade.errors import InputError
from battgrade.estimators.calibration import Calibration
from battgrade.grading import chunk, rapid, recorded
from battgrade.grading.packs import PackSettings, match
from battgrade.grading.settings import Grader, GradeSettings
from battgrade.grading.table import GradeTable
from battgrade.readers import measurement
from battgrade.readers.logs import read_logs
from battgrade.readers.lot import scan_lot
from battgrade.readers.reference import read_reference
from battgrade.readers.settings import ReadSettings
from battgrade.readers.spectra import read_spectra
from battgrade.records import ModuleType, Spectrum
from battgrade.report.batch import write_report
from battgrade.report.results import write_results
from battgrade.store.lot import LotRecord, has_lot
from battgrade.store.run import read_run, start_run, update_run

Where = str | Path
Keys = Mapping[str, Any] | None
Preset = str | Path | Mapping[str, Any]
"""A preset's name, a YAML file, or the keys themselves."""
Tables = dict[str, pl.DataFrame]

_SPECTRUM_COLUMNS = ("frequency_hz", "z_real_ohm", "z_imag_ohm")
_CHUNK = 100


def read(path: Where, *, instrument: Keys = None) -> Tables:
    """One instrument file as `trace` and `spectra`, whichever it holds, and `notes` on what was assumed."""
    found = measurement.read(Path(path), _reading(instrument))
    tables = {"notes": pl.DataFrame({"note": list(found.notes)}, {"note": pl.String})}
    if found.trace is not None:
        tables["trace"] = found.trace.to_frame()
    if found.spectra:
        sweeps = [
            spectrum.to_frame().select(pl.lit(name, pl.String).alias("measurement_id"), pl.all())
            for name, spectrum in read_spectra(Path(path), _reading(instrument)).spectra.items()
        ]
        tables["spectra"] = pl.concat(sweeps, how="diagonal")
    return tables


def fit(
    spectra: Where | pl.DataFrame, *, circuit: Preset = "two_arc", fit: Keys = None, instrument: Keys = None
) -> Tables:
    """`fits` and `fitted`, for the spectra in a file, a folder or a table."""
    if isinstance(spectra, pl.DataFrame):
        found = _spectra_of(spectra)
    else:
        files = read_spectra(Path(spectra), _reading(instrument))
        if files.failed:
            raise InputError(next(iter(files.failed.values())))
        found = files.spectra
    model = CircuitSettings.parse(_circuit(circuit), "circuit.")
    result = fit_spectra(found, model, FitSettings.parse(fit or {}, "fit."))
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
    kind, rests = (
        ModuleType.parse(_keys("module", module), "module."),
        RestSettings.parse(rest or {}, "rest."),
    )
    found = read_logs(Path(path), kind, _reading(instrument), rests, confidence_pct)
    if found.failed:
        raise found.failed[0]
    return analyse(found.logs, PulseSettings.parse(pulse or {}, "pulse.")).tables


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
    reference = read_reference(Path(path), _reading(instrument), labels=False)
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
    """Grade a lot's recorded files into the new run folder `out`, without Prefect. Gives `modules`."""
    groups = {"module": module, "grading": grading, "protocol": protocol}
    given = (
        keys | {name: _keys(name, value) for name, value in groups.items()} | {"circuit": _circuit(circuit)}
    )
    grader, reading, source, run = (
        Grader.load(GradeSettings.parse(given)),
        _reading(instrument),
        Path(path),
        Path(out),
    )
    if has_lot(source):
        raise InputError(f"{source} is a finished run. `battgrade grade input=…` grades it again.")
    if run.is_dir() and any(run.iterdir()):
        raise InputError(f"{run} is not empty. Choose a new folder.")
    found = scan_lot(source, reading)
    lot = LotRecord(source="files", measured_with={"input": str(source.resolve())})
    recorded.list_files(lot, found)
    start_run(run, "grade", grader.settings.model_dump(mode="json"), filter(None, [found.manifest]))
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
    return {"modules": results.modules}


def bin(modules: pl.DataFrame, *, pack: Keys = None) -> Tables:
    """`packs`, `layout` and `unused`, for a table with `module_id`, `capacity_ah` and `resistance_ohm`."""
    matching = match(modules, PackSettings.parse(pack or {}, "pack."))
    return {"packs": matching.packs, "layout": matching.layout, "unused": matching.unused}


def _keys(group: str, given: Preset) -> dict[str, Any]:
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
    return ReadSettings.parse(instrument or {}, "instrument.")


def _spectra_of(table: pl.DataFrame) -> dict[str, Spectrum]:
    if missing := [name for name in _SPECTRUM_COLUMNS if name not in table.columns]:
        raise InputError(f"The table of spectra lacks the column {missing[0]}.")
    if "measurement_id" not in table.columns:
        return {"1": Spectrum.from_frame(table.select(_SPECTRUM_COLUMNS))}
    groups = table.group_by("measurement_id", maintain_order=True)
    return {str(name): Spectrum.from_frame(rows.select(_SPECTRUM_COLUMNS)) for (name,), rows in groups}
