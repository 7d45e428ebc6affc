"""The analysis of a chunk of modules, from their raw files to their figures, fits and curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from battgrade.eis.circuit import CircuitSettings
from battgrade.eis.engine import choose_circuit, fit_spectra
from battgrade.errors import InputError
from battgrade.grading.evidence import Evidence
from battgrade.grading.findings import Findings, examine
from battgrade.grading.intake import Verdict
from battgrade.grading.rapid.short_test import short_test
from battgrade.grading.rapid.staging import is_rejected_anyway
from battgrade.grading.settings import Grader
from battgrade.records import Spectrum
from battgrade.store.modules import ModuleFolder, ModuleRecord

_CURVE_POINTS = 60
_CIRCUIT_SAMPLE = 48


@dataclass
class Chunk:
    """What is kept of some modules once their samples are let go."""

    findings: list[Findings] = field(default_factory=list)
    carried: list[dict[str, str | None]] = field(default_factory=list)
    """The manifest's own columns, in the same order."""
    fits: pl.DataFrame = field(default_factory=pl.DataFrame)
    fitted: pl.DataFrame = field(default_factory=pl.DataFrame)
    curves: pl.DataFrame = field(default_factory=pl.DataFrame)
    reference_rows: list[dict[str, Any]] = field(default_factory=list)
    reference_spectra: dict[str, Spectrum] = field(default_factory=dict)


@dataclass(frozen=True)
class _Sweep:
    found: Findings
    spectrum: Spectrum
    doubt: str | None


def lot_circuit(run: Path, module_ids: Sequence[str], grader: Grader) -> CircuitSettings:
    """One circuit for the whole lot, so that its parameters compare between modules."""
    settings = grader.settings
    spectra: dict[str, Spectrum] = {}
    if not settings.circuit.candidates:
        return settings.circuit
    for module_id in module_ids[:: max(1, len(module_ids) // _CIRCUIT_SAMPLE)]:
        try:
            evidence = _evidence(run, module_id, grader)
            spectra |= {evidence.sweep_id(each): evidence.spectrum(each) for each in evidence.swept}
        except InputError:
            continue  # the module's own analysis reports it
    return choose_circuit(spectra, settings.circuit, settings.fit)


def analyse(
    run: Path, module_ids: Sequence[str], grader: Grader, circuit: CircuitSettings, error_pct: float | None
) -> Chunk:
    """A module whose files are damaged becomes an error, and the others go on."""
    chunk, curves = Chunk(), {}
    sweeps: dict[str, _Sweep] = {}
    for module_id in module_ids:
        try:
            evidence = _evidence(run, module_id, grader)
            found, carried = examine(evidence, grader, error_pct), evidence.record.entry.extra
            own = {evidence.sweep_id(m): _Sweep(found, evidence.spectrum(m), m.doubt) for m in evidence.swept}
            for row, spectrum in _reference_rows(evidence, found, grader):
                chunk.reference_rows.append(row)
                chunk.reference_spectra |= {row["measurement_id"]: spectrum} if spectrum else {}
            sweeps |= own
            curves[module_id] = _discharge_curve(evidence)
        except InputError as error:
            found, carried = (
                Findings({"module_id": module_id}, verdict=Verdict("error", None, str(error))),
                {},
            )
        chunk.findings.append(found)
        chunk.carried.append(carried)
    chunk.fits, chunk.fitted = _fit(sweeps, circuit, grader)
    points = np.concatenate([np.empty((0, 2)), *curves.values()])
    owners = pl.Series([name for name, curve in curves.items() for _ in curve], dtype=pl.String)
    chunk.curves = pl.DataFrame({"module_id": owners, "capacity_ah": points[:, 0], "voltage_v": points[:, 1]})
    return chunk


def _evidence(run: Path, module_id: str, grader: Grader) -> Evidence:
    folder, settings = ModuleFolder(run, module_id), grader.settings
    record = (
        folder.record() if folder.exists() else ModuleRecord(module_id=module_id, error="it was never tested")
    )
    return Evidence(run, record, settings.module, settings.confidence_pct)


def _fit(
    sweeps: dict[str, _Sweep], circuit: CircuitSettings, grader: Grader
) -> tuple[pl.DataFrame, pl.DataFrame]:
    result = fit_spectra(
        {name: sweep.spectrum for name, sweep in sweeps.items()}, circuit, grader.settings.fit
    )
    doubt = pl.Series(
        [sweep.doubt and f"poor sweep: {sweep.doubt}" for sweep in sweeps.values()], dtype=pl.String
    )
    fits = result.fits.with_columns(
        valid=pl.col("valid") & doubt.is_null(), reason=pl.col("reason").fill_null(doubt)
    )
    fits.insert_column(
        1, pl.Series("module_id", [s.found.row["module_id"] for s in sweeps.values()], pl.String)
    )
    mended = _without_outliers(sweeps, fits, circuit, grader)
    for name, valid, reason, ohm in fits["measurement_id", "valid", "reason", "r_total_ohm"].rows():
        found = sweeps[name].found
        if name in mended:
            found.notes.append(
                f"Its spectrum is flagged ({reason}). Its resistance is from the valid points."
            )
        elif not valid:
            found.notes.append(f"Its spectrum is flagged, and decides nothing ({reason}).")
        if sound_ohm := ohm if valid else mended.get(name):
            found.resistances.setdefault("impedance", sound_ohm)
    return fits, result.fitted


def _without_outliers(
    sweeps: dict[str, _Sweep], fits: pl.DataFrame, circuit: CircuitSettings, grader: Grader
) -> dict[str, float]:
    """The resistance of each spectrum that is valid but for a few stray points, fitted without them."""
    flagged = fits.filter(~pl.col("valid"))["measurement_id"]
    spectra = {name: sweeps[name].spectrum for name in flagged if not sweeps[name].doubt}
    if not spectra:
        return {}
    settings = grader.settings.fit.model_copy(update={"drop_outliers": True})
    again = fit_spectra(spectra, circuit, settings).fits.filter("valid")
    return dict(again["measurement_id", "r_total_ohm"].drop_nulls().rows())


def _discharge_curve(evidence: Evidence) -> np.ndarray:
    """Charge drawn against voltage, with the points crowded at both ends, where the curve bends."""
    if evidence.capacity is None:
        return np.empty((0, 2))
    log, discharge = evidence.capacity
    drawn_ah = np.cumsum(-log.charges_ah[discharge.rows])
    at_ah = drawn_ah[-1] * (1 - np.cos(np.linspace(0, np.pi, _CURVE_POINTS))) / 2
    return np.column_stack([at_ah, np.interp(at_ah, drawn_ah, log.trace.voltage_v[discharge.rows])])


def _reference_rows(
    evidence: Evidence, found: Findings, grader: Grader
) -> Iterator[tuple[dict[str, Any], Spectrum | None]]:
    """The short test with its labels; or, for a protocol without one, each sweep at a set SOC."""
    # A leak costs capacity that no short test sees. Such a module is never graded by one, and would only mislead it.
    unfit = found.measured_soh_pct is None or is_rejected_anyway(evidence, grader.settings.grading)
    label = {} if unfit else {"soh_pct": found.measured_soh_pct}
    if (test := short_test(evidence)) is not None:
        if not test.doubt:
            yield test.row | label | _arrival_soc(evidence), test.spectrum
        return
    for level in (each for each in evidence.swept if not each.doubt):
        heat = evidence.log(level).trace.temperature_c
        ids = {"measurement_id": evidence.sweep_id(level), "module_id": evidence.record.module_id}
        conditions = {"soc_pct": level.soc_pct} | ({} if heat is None else {"temperature_c": float(heat[-1])})
        yield ids | label | conditions, evidence.spectrum(level)


def _arrival_soc(evidence: Evidence) -> dict[str, float]:
    """From the charge that the first capacity test had to put in, unless a broken attempt came before."""
    logs = evidence.logs("capacity")
    if not logs or evidence.record.faults or not (complete := [d for d in logs[0].discharges if d.complete]):
        return {}
    charged_ah = float(logs[0].charges_ah[: complete[0].rows.start].sum())
    return {"soc_pct": max(100 * (1 - charged_ah / complete[0].capacity_ah), 0.0)}
