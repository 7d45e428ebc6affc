"""`battgrade curves`: model charge or discharge curves over rate, temperature and cycles."""

from __future__ import annotations

from pathlib import Path

import polars as pl

from battgrade.cycling.curves.results import CurveSettings, Request, Run, list_runs, model_curves
from battgrade.errors import InputError
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.readers.measurement import read
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables.table import read_table
from battgrade.records import ModuleType
from battgrade.report.curves import write_curve_plots
from battgrade.store.files import write_text
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn


class CurvesConfig(CommandConfig):
    input: Path
    """A table of file, temperature_c, cycle, role (fit or check). Files are found from the table's folder."""
    module: ModuleType
    curves: CurveSettings = CurveSettings()
    predict: Request = Request()
    instrument: ReadSettings = ReadSettings()


def run(config: CurvesConfig) -> int:
    table = read_table(
        config.input, text=("file", "role"), numbers=("temperature_c", "cycle"), required=("file",)
    )
    runs = [listed if listed.failure else _with_curve(listed, config) for listed in list_runs(table)]
    try:
        result = model_curves(runs, config.module, config.curves)
    except InputError as error:
        raise InputError(f"{config.input}: {error}") from None
    requested, curves, samples = (
        result.requested_table(config.predict),
        result.curves_table(),
        result.samples(),
    )
    inputs = [config.input, *(_locate(listed.file, config.input) for listed in runs if listed.curve)]
    out = open_output("curves", config, inputs, writes=("curves", "predicted", "requested", "module"))
    write_table(out, "curves", curves)
    write_table(out, "predicted", pl.concat(part for _, part in samples))
    if requested is not None:
        write_table(out, "requested", requested)
    write_text(out / "module.yaml", result.module_yaml())
    write_curve_plots(out / "curves.html", result, requested)
    say("\n".join([result.summary(), *result.notes()]))
    failed = [listed for listed in result.runs if listed.failure]
    for listed in failed:
        warn(f"{listed.file or config.input}: {listed.failure}.")
    return 1 if failed else 0


def _locate(file: str, table: Path) -> Path:
    """Beside the table, or else from the working folder. A table made on Windows has backslashes."""
    places = [folder / name for name in (file, file.replace("\\", "/")) for folder in (table.parent, Path())]
    return next((place for place in places if place.is_file()), places[0])


def _with_curve(listed: Run, config: CurvesConfig) -> Run:
    path = _locate(listed.file, config.input)
    try:
        trace = read(path, config.instrument, config.module).trace
        if trace is None:
            return listed.failed("it holds impedance spectra, not a cycler log")
        return listed.with_curve(trace, config.module, config.curves.direction)
    except InputError as error:
        return listed.failed(str(error).removeprefix(f"{path}: ").rstrip("."))
