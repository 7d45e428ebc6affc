"""Writing a graded lot: its tables, packs, reference set and summary."""

from __future__ import annotations

import re
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from battgrade.errors import InputError
from battgrade.estimators.soh.calibration import FOLDER, CalibrationSettings, calibrate
from battgrade.grading.findings import Findings
from battgrade.grading.rapid.short_test import reference_set
from battgrade.grading.rapid.staging import audit_warnings
from battgrade.grading.results import (
    estimate_checks,
    held_lines,
    modules_table,
    outcome_counts,
    reference_resistances,
)
from battgrade.grading.settings import Grader
from battgrade.grading.verdicts import lot_warnings
from battgrade.packs.matching import match
from battgrade.pipeline.analysis import Chunk
from battgrade.readers.reference import RUN_SUBFOLDER, ReferenceSet, write_reference
from battgrade.report.validation import write_calibration
from battgrade.store.files import write_json
from battgrade.store.lot import LotRecord
from battgrade.store.run import run_label
from battgrade.store.tables import write_table

FORMAT_VERSION = 1
_MOST_ERRORS_SHOWN = 5
_MOST_SKIPPED_SHOWN = 4
_CELLS = pl.Schema(
    {"module_id": pl.String(), "cell": pl.Int64()}
    | dict.fromkeys(("capacity_ah", "room_ah", "left_ah", "top_v", "bottom_v"), pl.Float64())
    | {"fault": pl.String()}
)


@dataclass(frozen=True)
class Results:
    modules: pl.DataFrame
    cells: pl.DataFrame
    lines: list[str]
    """A summary for the terminal."""

    @property
    def failed(self) -> int:
        return int((self.modules["status"] == "error").sum())


def write_results(
    run: Path, lot: LotRecord, chunks: Sequence[Chunk], grader: Grader, warnings: Sequence[str] = ()
) -> Results:
    """Everything that the report is made from."""
    settings, recorded = grader.settings, lot.source == "files"
    findings = [found for chunk in chunks for found in chunk.findings]
    common = _take_common_notes(findings)
    modules = modules_table(findings, [row for chunk in chunks for row in chunk.carried], grader, recorded)
    write_table(run, "modules", modules)
    fits = pl.concat([chunk.fits for chunk in chunks])
    write_table(run, "fits", fits)
    write_table(run, "fitted", pl.concat([chunk.fitted for chunk in chunks]))
    write_table(run, "discharge_curves", pl.concat([chunk.curves for chunk in chunks]))
    write_table(run, "cells", cells := _cells(findings))
    matching = match(modules, settings.pack)
    matching.write(run)
    notes = [
        *lot.notes,
        *common,
        *_keep_calibration(run, _write_reference(run, chunks, grader, recorded), grader),
    ]
    about_lot = list(lot_warnings(findings, settings, recorded))
    audit = audit_warnings(estimate_checks(findings, settings.grading), settings)
    warnings = list(dict.fromkeys([*warnings, *settings.module.doubts(), *audit, *about_lot]))
    hours = {name: _total(modules[name]) for name in ("channel_hours", "channel_hours_saved")}
    summary = {
        "format_version": FORMAT_VERSION,
        "name": run_label(run),
        "source": lot.source,
        "module": settings.module.model_dump(mode="json"),
        "protocol": settings.protocol.name,
        "grading": settings.grading.model_dump(mode="json"),
        "circuit": fits["circuit"].first(),
        "confidence_pct": settings.confidence_pct,
        "reference_resistance_ohm": next(iter(reference_resistances(findings, grader).values()), None),
        "warnings": warnings,
        "lot_warnings": about_lot,
        "notes": notes,
        "skipped": [each.model_dump() for each in lot.skipped],
    }
    write_json(run / "summary.json", summary | hours)
    lines = [*_headline(modules, fits, lot, grader), matching.summary(), *_skipped(lot), *notes]
    lines += [*_errors(modules), *(f"Warning: {warning}" for warning in warnings), *held_lines(modules)]
    return Results(modules, cells, lines)


def _take_common_notes(findings: Sequence[Findings]) -> list[str]:
    """What was assumed of file after file is said once for the lot, so that a module's own notes stand out."""

    def gist(note: str) -> str:
        return re.sub(r"^.{1,200}?\.\w{1,9}: ", "", note)

    counts = Counter(gist(note) for found in findings for note in set(found.notes) if gist(note) != note)
    common = {text: count for text, count in counts.items() if count > max(0.9 * len(findings), 3)}
    for found in findings:
        found.notes = [note for note in found.notes if gist(note) not in common]
    return [f"In {count} files: {text}" for text, count in common.items()]


def _cells(findings: Sequence[Findings]) -> pl.DataFrame:
    rows = [{"module_id": found.row["module_id"]} | cell for found in findings for cell in found.cells]
    return pl.DataFrame(rows, schema=_CELLS)


def _total(column: pl.Series) -> float | None:
    return float(column.sum()) if column.count() else None


def _write_reference(run: Path, chunks: Sequence[Chunk], grader: Grader, recorded: bool) -> ReferenceSet:
    rows = [row for chunk in chunks for row in chunk.reference_rows]
    spectra = {name: spectrum for chunk in chunks for name, spectrum in chunk.reference_spectra.items()}
    reference = reference_set(rows, spectra, grader.settings, recorded)
    if rows:
        write_reference(run / RUN_SUBFOLDER, reference)
    else:
        shutil.rmtree(run / RUN_SUBFOLDER, ignore_errors=True)
    return reference


def _keep_calibration(run: Path, reference: ReferenceSet, grader: Grader) -> list[str]:
    """A run keeps the calibration that it used. A staged run without one learns one for the next."""
    settings = grader.settings
    if grader.calibration is not None:
        grader.calibration.save(run / FOLDER)
        return []
    if not settings.protocol.staged:
        return []
    try:
        calibration = calibrate(reference, CalibrationSettings(confidence_pct=settings.confidence_pct))
    except InputError as why:
        return [f"Every module was tested, and no calibration could be learnt from them: {why}"]
    write_calibration(run, calibration, settings.grading, settings.confidence_pct)
    return [
        f"Every module was tested, and a calibration learnt. For the next lot, add calibration={run / FOLDER}"
    ]


def _headline(modules: pl.DataFrame, fits: pl.DataFrame, lot: LotRecord, grader: Grader) -> list[str]:
    counts = outcome_counts(modules, grader.settings.grading)
    what = f"{'simulated ' * (lot.source == 'simulated')}module{'s' * (len(modules) != 1)}"
    lines = [
        f"{len(modules)} {what}: {', '.join(f'{count} {name}' for name, count in counts.items()) or 'none'}."
    ]
    measured, estimated = (
        int((modules["soh_source"] == source).sum()) for source in ("measured", "estimated")
    )
    spent, saved = _total(modules["channel_hours"]), _total(modules["channel_hours_saved"])
    hours = f" {spent:.1f} channel-hours{f', {saved:.1f} saved' if saved else ''}." if spent else ""
    lines.append(f"SOH measured on {measured}{f' and estimated on {estimated}' if estimated else ''}.{hours}")
    if fits["residual_pct"].count():
        lines.append(
            f"Fits: {len(fits)} with {fits['circuit'][0]}, median residual {fits['residual_pct'].median():.2f} %, "  # type: ignore[str-bytes-safe]
            f"{(~fits['valid']).sum()} flagged."
        )
    return lines


def _skipped(lot: LotRecord) -> list[str]:
    names = [Path(each.file).name for each in lot.skipped]
    more = f" and {len(names) - _MOST_SKIPPED_SHOWN} more" if len(names) > _MOST_SKIPPED_SHOWN else ""
    return [f"Skipped: {', '.join(names[:_MOST_SKIPPED_SHOWN])}{more}."] if names else []


def _errors(modules: pl.DataFrame) -> list[str]:
    failed = modules.filter(pl.col("status") == "error")["module_id", "reason"]
    lines = [f"Error, {module_id}: {reason}" for module_id, reason in failed.head(_MOST_ERRORS_SHOWN).rows()]
    return lines + [f"modules.csv has the other {len(failed) - len(lines)} errors."] * (
        len(failed) > len(lines)
    )
