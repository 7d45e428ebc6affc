"""What a calibration leaves in a folder: itself, its validation table, and a page that judges it."""

from __future__ import annotations

from pathlib import Path

from battgrade.estimators.soh.calibration import FOLDER, Calibration
from battgrade.grading.rapid.check import validate, validate_curves
from battgrade.grading.table import GradeTable
from battgrade.report.validation import curve_table, write_validation_page
from battgrade.store.tables import write_table


def write_calibration(
    folder: Path, calibration: Calibration, table: GradeTable, confidence_pct: float = 90.0
) -> list[str]:
    """Returns a few lines of summary."""
    calibration.save(folder / FOLDER)
    validation = None
    if calibration.soh is not None:
        validation = validate(calibration.soh, table, confidence_pct)
    elif calibration.soc_curve is not None:
        validation = curve_table(calibration.soc_curve, confidence_pct)
    stops = validate_curves(calibration.curves, table, confidence_pct) if calibration.curves else None
    if (shown := validation if stops is None else stops) is not None:
        write_table(folder, "validation", shown)
    return write_validation_page(folder, calibration, validation, table, confidence_pct, stops)
