"""Each module's one-page certificate and its JSON record."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from battgrade.report.certificates import passport
from battgrade.report.certificates.plots import cells_plot, discharge_plot, nyquist_plot
from battgrade.report.lot import facts
from battgrade.report.lot.folder import Batch, Row
from battgrade.report.pages import render
from battgrade.store.files import safe_name, write_json, write_text

_MARK = "battgrade certificate"
_MOST_POINTS = 60


def write_certificates(batch: Batch) -> None:
    """Fill `certificates/` and `records/`, and remove those of modules that the run no longer has."""
    certificates, records = batch.folder / "certificates", batch.folder / "records"
    names = [safe_name(module_id) for module_id in batch.modules["module_id"]]
    _remove_stale(certificates, ".html", _MARK, set(names))
    _remove_stale(records, ".json", passport.KIND, set(names))
    for name, module in zip(names, batch.rows(), strict=True):
        write_text(certificates / f"{name}.html", _certificate(batch, module))
        write_json(records / f"{name}.json", passport.record(batch, module))


def _certificate(batch: Batch, module: Row) -> str:
    fit = next(iter(batch.fits.get(module["module_id"], [])), None)
    spectrum = batch.spectra.get(fit["measurement_id"], _MOST_POINTS) if fit else None
    curve = batch.discharges.get(module["module_id"], _MOST_POINTS)
    cells = batch.cells.get(module["module_id"])
    return render(
        "certificate.html",
        mark=_MARK,
        batch=batch,
        module=module,
        outcome=batch.outcome(module),
        facts=facts,
        fit=fit,
        cells=None if cells is None else cells_plot(cells, batch.module.rated_ah),
        discharge=None if curve is None else discharge_plot(curve),
        nyquist=None if spectrum is None else nyquist_plot(spectrum),
    )


def _remove_stale(folder: Path, suffix: str, mark: str, current: Collection[str]) -> None:
    """Only files that open with our mark are removed: a user's own in the same folder stay."""
    for path in folder.glob(f"*{suffix}"):
        if path.stem not in current and path.is_file():
            with path.open("rb") as handle:
                ours = mark.encode() in handle.read(200)
            if ours:
                path.unlink()
