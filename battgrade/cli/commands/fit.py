"""`battgrade fit`: a circuit, a validity test and relaxation times for each spectrum."""

from __future__ import annotations

from pathlib import Path

import polars as pl
from pydantic import Field

from battgrade.eis.agreement import LIMIT_PCT, agreement_table
from battgrade.eis.circuit import CircuitSettings
from battgrade.eis.drt import DrtSettings, relaxation_times
from battgrade.eis.engine import Fits, FitSettings, fit_spectra
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.readers.settings import ReadSettings
from battgrade.readers.spectra import SpectrumSet, read_spectra
from battgrade.report.impedance import pictured, write_fit_plots
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn

_MOST_LINES = 5


class FitConfig(CommandConfig):
    input: Path
    """A spectrum file, a folder of them, or a spectra.csv."""
    circuit: CircuitSettings
    fit: FitSettings = FitSettings()
    drt: DrtSettings = DrtSettings()
    reference: Path | None = None
    """Spectra to compare with, by id, or one for all: an earlier sweep, or a reference instrument's."""
    agree_within_pct: float = Field(default=LIMIT_PCT, gt=0)
    """The largest error at which a spectrum agrees with its reference."""
    instrument: ReadSettings = ReadSettings()


def run(config: FitConfig) -> int:
    found = read_spectra(config.input, config.instrument)
    references = read_spectra(config.reference, config.instrument) if config.reference else SpectrumSet()
    inputs = [config.input, *found.files, *filter(None, [config.reference]), *references.files]
    out = open_output(
        "fit", config, dict.fromkeys(inputs), writes=("fits", "fitted", "drt", "agreement", "unread")
    )
    result = fit_spectra(found.spectra, config.circuit, config.fit)
    write_table(out, "fits", result.fits)
    write_table(out, "fitted", result.fitted)
    say(result.summary())
    if not config.fit.drop_outliers and "outlier" in result.causes()["cause"]:
        say("Outlying points are in the fits. fit.drop_outliers=true leaves them out.")
    drt = _relaxation_times(result, config.drt)
    write_table(out, "drt", drt)
    agreement = None
    if references.spectra:
        agreement = agreement_table(
            result.spectra(found.spectra), references.spectra, config.agree_within_pct
        )
        write_table(out, "agreement", agreement)
        agree = agreement["agree"]
        say(
            f"Within {config.agree_within_pct:g} % of the reference: {agree.sum()} of {agree.count()} compared."
        )
    write_fit_plots(out / "fit.html", result, drt, agreement)
    return _report_files(out, found, references)


def _relaxation_times(result: Fits, settings: DrtSettings) -> pl.DataFrame:
    ids = result.fits["measurement_id"].to_list()
    if len(ids) > settings.most_spectra:
        say(
            f"Relaxation times are for the pictured spectra only. drt.most_spectra={len(ids)} gives them all."
        )
        ids = pictured(result.fits)
    return relaxation_times(result.spectra(ids), settings)


def _report_files(out: Path, found: SpectrumSet, references: SpectrumSet) -> int:
    failed = found.failed | references.failed
    rows = [(file, "error", why) for file, why in failed.items()]
    rows += [(file, "skipped", why) for file, why in found.skipped.items()]
    write_table(
        out,
        "unread",
        pl.DataFrame(rows, dict.fromkeys(("file", "status", "reason"), pl.String), orient="row"),
    )
    for note in dict.fromkeys(found.notes + references.notes):
        say(f"Note: {note}")
    if found.skipped:
        say(f"Skipped {len(found.skipped)} file(s) without a spectrum; unread.csv lists them.")
    for why in list(failed.values())[:_MOST_LINES]:
        warn(why)
    if len(failed) > _MOST_LINES:
        warn(f"{len(failed) - _MOST_LINES} more files could not be read; unread.csv lists them.")
    return 1 if failed else 0
