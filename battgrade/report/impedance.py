"""The page of `fit`: Nyquist, Bode, residual and relaxation-time plots, and an overview of a batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from battgrade.eis.engine import Fits
from battgrade.records import Complexes, Spectrum
from battgrade.report.pages import Figure, Section, figure, label, write_plots

_MOST_PICTURED = 12
_WORST_PICTURED = 3
_MOST_OVERLAID = 40
_BLUE, _ORANGE, _GREEN, _RED, _GREY = "#17618f", "#d9730d", "#2e8b62", "#b5364b", "#8895a3"
_LEGEND = {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"}
_LOG = {"type": "log", "dtick": 1, "exponentformat": "power"}
_EQUAL = {"scaleanchor": "x", "scaleratio": 1}
_FREQUENCY = "Frequency (Hz)"


def pictured(fits: pl.DataFrame) -> list[str]:
    """All of a small batch. Of a large one: a typical fit, the worst valid ones and the worst invalid ones."""
    fitted = fits.filter(pl.col("points") > 0)
    if fitted.height <= _MOST_PICTURED:
        return fitted["measurement_id"].to_list()
    ranked = fitted.sort("residual_pct", descending=True, nulls_last=True, maintain_order=True)
    valid, invalid = ranked.filter("valid"), ranked.filter(~pl.col("valid"))
    parts = [valid.slice(valid.height // 2, 1), valid.head(_WORST_PICTURED), invalid.head(_WORST_PICTURED)]
    return pl.concat(parts)["measurement_id"].unique(maintain_order=True).to_list()


def write_fit_plots(
    path: Path, result: Fits, drt: pl.DataFrame, agreement: pl.DataFrame | None = None
) -> None:
    shown, sections = pictured(result.fits), []
    if result.fits.height > 1:
        sections.append(_overview(result, len(shown)))
    if agreement is not None:
        text = "error_pct is 100 · √χ² of the relative differences, over the band that both cover."
        sections.append(Section("Agreement with the reference", text, table=agreement))
    spectra = result.spectra(shown)
    for name in shown:
        own = pl.col("measurement_id") == name
        sections.append(
            _detail(result.fits.row(by_predicate=own, named=True), spectra[name], drt.filter(own))
        )
    write_plots(path, "Impedance fits", sections, result.summary())


def _overview(result: Fits, shown: int) -> Section:
    fits = result.fits
    sample = fits.gather_every(-(-fits.height // _MOST_OVERLAID))
    valid = dict(sample.select("measurement_id", "valid").iter_rows())
    share = "" if sample.height == fits.height else f": {sample.height} of {fits.height}"
    figures = [_overlay(result.spectra(valid), valid, f"Nyquist{share}"), _spread(fits), _resistances(fits)]
    text = ""
    if shown < fits.height:
        text = f"Below, {shown} of {fits.height} in detail: a typical fit, then the worst valid and invalid ones."
    columns = ["measurement_id", "residual_pct", "kk_residual_pct", "r_ohmic_ohm", "r_total_ohm", "valid"]
    table = fits.select(*columns, "reason", "note").sort("valid", maintain_order=True)
    return Section("The batch", text, figures, table)


def _overlay(spectra: Mapping[str, Spectrum], valid: Mapping[str, bool], title: str) -> Figure:
    scale, unit = _unit([spectrum.z_ohm for spectrum in spectra.values()])
    data = []
    for name, spectrum in spectra.items():
        z = scale * spectrum.z_ohm[np.argsort(spectrum.frequency_hz)]
        line = {"color": _BLUE if valid[name] else _RED, "width": 1}
        data.append(
            {"x": z.real, "y": -z.imag, "name": label(name), "mode": "lines", "line": line, "opacity": 0.6}
        )
    return figure(data, f"Re Z ({unit})", f"−Im Z ({unit})", title, yaxis=_EQUAL, showlegend=False)


def _spread(fits: pl.DataFrame) -> Figure:
    data = []
    for column, name, colour in (
        ("residual_pct", "circuit", _BLUE),
        ("kk_residual_pct", "Kramers-Kronig", _GREY),
    ):
        values = fits[column].drop_nulls().sort().to_numpy()
        ranks = np.unique(np.linspace(0, len(values) - 1, min(len(values), 400)).round().astype(int))
        trace = {"x": values[ranks], "y": 100 * (ranks + 1) / max(len(values), 1), "name": name}
        data.append(trace | {"mode": "lines", "line": {"color": colour, "shape": "hv"}})
    axis = {"rangemode": "tozero"}
    return figure(data, "Residual (%)", "Spectra at or below (%)", "Residuals", xaxis=axis, legend=_LEGEND)


def _resistances(fits: pl.DataFrame) -> Figure:
    fits = fits.drop_nulls(["r_ohmic_ohm", "r_total_ohm"])
    fits = fits.gather_every(max(1, fits.height // 1000))
    scale, unit = _unit([fits["r_total_ohm"].to_numpy()])
    data = []
    for valid, name, colour in ((True, "valid", _BLUE), (False, "not valid", _RED)):
        rows = fits.filter(pl.col("valid") == valid)
        arcs = rows["r_total_ohm"] - rows["r_ohmic_ohm"]
        text = [label(own) for own in rows["measurement_id"]]
        data.append(_points(scale * rows["r_ohmic_ohm"], scale * arcs, name, colour, text=text))
    return figure(data, f"Ohmic ({unit})", f"Arcs ({unit})", "Resistances", legend=_LEGEND)


def _detail(row: dict[str, Any], spectrum: Spectrum, drt: pl.DataFrame) -> Section:
    order = np.argsort(spectrum.frequency_hz)
    hz, z, extra = spectrum.frequency_hz[order], spectrum.z_ohm[order], spectrum.extra
    fit = (extra["fit_real_ohm"] + 1j * extra["fit_imag_ohm"])[order].astype(np.complex128)
    kk_pct = (extra["kk_real_pct"] + 1j * extra["kk_imag_pct"])[order]
    scale, unit = _unit([z])
    figures = [_nyquist(hz, scale * z, scale * fit, unit), *_bode(hz, scale * z, scale * fit, unit)]
    for residual, title in (
        (100 * (z - fit) / np.abs(z), "Circuit residual"),
        (kk_pct, "Kramers-Kronig residual"),
    ):
        figures += [_residual(hz, residual, title)] if np.isfinite(residual).any() else []
    figures += [_relaxation(drt, scale, unit)] if drt.height else []
    text = "Valid." if row["valid"] else f"Not valid, {row['reason']}."
    if row["residual_pct"] is not None:
        text += f" The circuit's residual is {row['residual_pct']:.2g} %."
    text += f" Note: {row['note']}." if row["note"] else ""
    return Section(row["measurement_id"], text, figures, _parameters(row))


def _parameters(row: dict[str, Any]) -> pl.DataFrame | None:
    names = [key.removesuffix("_determined") for key in row if key.endswith("_determined")]
    rows = [(n, row[n], row[f"{n}_stderr"], row[f"{n}_determined"]) for n in names if row[n] is not None]
    return (
        pl.DataFrame(rows, ["parameter", "value", "standard error", "determined"], orient="row")
        if rows
        else None
    )


def _nyquist(hz: Any, z: Complexes, fit: Complexes, unit: str) -> Figure:
    measured = _points(z.real, -z.imag, "measured", _BLUE, text=[f"{value:.4g} Hz" for value in hz])
    data = [measured, _line(fit.real, -fit.imag, "fit", _ORANGE)]
    return figure(data, f"Re Z ({unit})", f"−Im Z ({unit})", "Nyquist", yaxis=_EQUAL, legend=_LEGEND)


def _bode(hz: Any, z: Complexes, fit: Complexes, unit: str) -> list[Figure]:
    parts = [
        (np.abs(z), np.abs(fit), f"|Z| ({unit})", "Bode: modulus"),
        (np.angle(z, deg=True), np.angle(fit, deg=True), "Phase (°)", "Bode: phase"),
    ]
    figures = []
    for measured, model, axis, title in parts:
        data = [_points(hz, measured, "measured", _BLUE), _line(hz, model, "fit", _ORANGE)]
        wide = measured.min() > 0 and measured.max() > 30 * measured.min() and axis.startswith("|Z|")
        figures.append(
            figure(data, _FREQUENCY, axis, title, xaxis=_LOG, yaxis=_LOG if wide else {}, legend=_LEGEND)
        )
    return figures


def _residual(hz: Any, residual_pct: Complexes, title: str) -> Figure:
    data = [
        _points(hz, residual_pct.real, "real", _BLUE, mode="lines+markers", line={"width": 1}),
        _points(hz, residual_pct.imag, "imaginary", _GREEN, mode="lines+markers", line={"width": 1}),
    ]
    return figure(data, _FREQUENCY, "% of |Z|", title, xaxis=_LOG, legend=_LEGEND)


def _relaxation(drt: pl.DataFrame, scale: float, unit: str) -> Figure:
    inside = drt.filter("in_band")
    line = _line(inside["tau_s"], scale * inside["gamma_ohm"], "γ", _BLUE) | {"fill": "tozeroy"}
    return figure([line], "τ (s)", f"γ ({unit})", "Relaxation times", xaxis=_LOG)


def _points(x: Any, y: Any, name: str, colour: str, **more: Any) -> dict[str, Any]:
    return {"x": x, "y": y, "name": name, "mode": "markers", "marker": {"color": colour, "size": 5}} | more


def _line(x: Any, y: Any, name: str, colour: str) -> dict[str, Any]:
    return {"x": x, "y": y, "name": name, "mode": "lines", "line": {"color": colour, "width": 1.6}}


def _unit(values_ohm: Sequence[Any]) -> tuple[float, str]:
    largest = max((np.abs(values).max(initial=0) for values in values_ohm), default=0)
    return (1e3, "mΩ") if largest < 1 else (1.0, "Ω")
