"""The papers of a graded lot: each module's certificate, record, label and passport data."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from pathlib import Path

from battgrade.report.certificates import document, passport, record
from battgrade.report.certificates.issue import RUN_WARNING, Issue, in_words, number, reason, results_of
from battgrade.report.certificates.labels import Label, write_labels
from battgrade.report.certificates.plots import cells_plot, discharge_plot, nyquist_plot
from battgrade.report.certificates.qr import Code, qr_code
from battgrade.report.lot import facts
from battgrade.report.lot.folder import Batch, Row
from battgrade.report.pages import render
from battgrade.store.files import safe_name, write_json

_MOST_POINTS = 60


def write_papers(batch: Batch, issue: Issue) -> None:
    """Write the lot's papers, and remove those of modules that the run no longer has."""
    folder, shown = batch.folder, issue.shown_columns(batch.manifest_columns)
    names = {safe_name(module_id) for module_id in batch.modules["module_id"]}
    _remove_stale(folder / "certificates", ".html", document.MARK, names)
    _remove_stale(folder / "records", ".json", record.KIND, names)
    _remove_stale(folder / passport.FOLDER, ".json", passport.KIND, names)
    labels, gaps = [], []
    with document.certificates(folder, issue) as add:
        for module in _rows(batch):
            name, code = module["module_id"], qr_code(module["module_id"])
            told = _told(batch, module, issue) | {"manifest": issue.manifest(module, shown)}
            add(name, _certificate(batch, module, issue, told, code))
            write_json(folder / "records" / f"{safe_name(name)}.json", record.record(batch, module) | told)
            labels.append(_label(batch, module, code))
            about = {"module_id": name, "simulated": batch.simulated, "status": module["status"]}
            about |= {key: told[key] for key in ("certificate_number", "issued_at", "issuer", "manifest")}
            condition = passport.ProductCondition.of_module(module, issue.at)
            gaps.append({"module_id": name} | passport.write_passport(folder, name, condition, about))
    write_labels(folder, labels, issue.settings)
    passport.write_gaps(folder, gaps, ["module_id"])


def _rows(batch: Batch) -> Iterator[Row]:
    """A module that the stock has as recalled, expired or unfit is held back, whatever this run found."""
    uncertified = batch.summary.get("uncertified", {})
    for module in batch.rows():
        known = uncertified.get(module["module_id"])
        yield module if known is None else module | known | {"status": "needs_test", "grade": None}


def _told(batch: Batch, module: Row, issue: Issue) -> Row:
    """What the certificate and the record say in place of the tester's own texts."""
    return issue.identity(number("M", issue.settings.firm, results_of(module))) | {
        "reason": reason(module, issue.at[:10]),
        "notes": None,
        "run_warnings": [RUN_WARNING] if batch.summary.get("warnings") else [],
    }


def _certificate(batch: Batch, module: Row, issue: Issue, told: Row, code: Code | None) -> str:
    fit = next(iter(batch.fits.get(module["module_id"], [])), None)
    spectrum = batch.spectra.get(fit["measurement_id"], _MOST_POINTS) if fit else None
    curve = batch.discharges.get(module["module_id"], _MOST_POINTS)
    cells = batch.cells.get(module["module_id"])
    return render(
        "certificate.html",
        batch=batch,
        module=module,
        issue=issue,
        told=told,
        entries=in_words(told["manifest"]),
        code=code,
        outcome=batch.outcome(module),
        facts=facts,
        fit=fit,
        cells=None if cells is None else cells_plot(cells, batch.module.rated_ah),
        discharge=None if curve is None else discharge_plot(curve),
        nyquist=None if spectrum is None else nyquist_plot(spectrum),
    )


def _label(batch: Batch, module: Row, code: Code | None) -> Label:
    """A module that is held back shows no capacity, since that may be what is in doubt."""
    outcome, graded = batch.outcome(module), module["status"] == "graded"
    capacity_ah = module["capacity_ah"] if graded else None
    capacity = facts.quantity(capacity_ah, "Ah", facts.decimals(batch.module.rated_ah, 3))
    remarks = (
        "SIMULATED" * batch.simulated,
        "estimated" * (graded and module["soh_source"] == "estimated"),
        facts.test_day(module),
    )
    grade = f"Grade {outcome.name}" if outcome.grade in batch.grading.names else outcome.name
    return Label(module["module_id"], code, grade, capacity, " · ".join(filter(None, remarks)))


def _remove_stale(folder: Path, suffix: str, mark: str, current: Collection[str]) -> None:
    """Only files that open with our mark are removed: a user's own in the same folder stay."""
    for path in folder.glob(f"*{suffix}"):
        if path.stem not in current and path.is_file():
            with path.open("rb") as handle:
                ours = mark.encode() in handle.read(200)
            if ours:
                path.unlink()
