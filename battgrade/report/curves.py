"""The plots of `curves`."""

from __future__ import annotations

from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from battgrade.cycling.curves.results import CurveSet, Run
from battgrade.report.pages import Figure, Section, figure, label, write_plots

_COLOURS = ("#17618f", "#d9730d", "#2e8b62", "#b5364b", "#7554a3", "#8a6d3b", "#3aa6b9", "#5d6b7a")
_FACTORS = (("α", "Rate (C)"), ("β", "Temperature (°C)"), ("γ", "Cycle"))
_MOST_POINTS = 400
_CHARGE = "Charge moved (Ah)"


def write_curve_plots(path: Path, curves: CurveSet, requested: pl.DataFrame | None = None) -> None:
    sections, samples = [], curves.samples()
    for role, title in (("check", "Left-out curves"), ("fit", "Fitted curves")):
        if chosen := [(_name(run, curves), part) for run, part in samples if run.role == role]:
            sections.append(
                Section(title, "Solid lines are measured, and dashed ones are the model.", _pair(chosen))
            )
    if requested is not None:
        at = requested.row(0, named=True)
        title = f"{at['c_rate']:.3g}C, {at['temperature_c']:.3g} °C, cycle {at['cycle']:.0f}"
        line = {"x": requested["moved_ah"], "y": requested["model_voltage_v"], "mode": "lines"}
        sections.insert(
            0, Section("Requested curve", figures=[figure([line], _CHARGE, "Voltage (V)", title)])
        )
    if factors := _factors(curves):
        sections.append(Section("Factors", "A factor above 1 empties or fills the module sooner.", factors))
    sections.append(Section("Curves", table=curves.curves_table()))
    write_plots(path, "Curve model", sections, " ".join([curves.summary(), *curves.notes()]))


def _name(run: Run, curves: CurveSet) -> str:
    """A curve by the conditions that vary in its set."""
    at = run.condition(curves.module.rated_ah)
    parts = (
        f"{round(at.c_rate, 3 if at.c_rate < 0.05 else 2):g}C",
        f"{at.temperature_c:g} °C",
        f"cycle {at.cycle:g}",
    )
    varied = [part for part, levels in zip(parts, curves.model.design.levels, strict=True) if len(levels) > 1]
    return ", ".join(varied) or label(run.file)


def _pair(parts: list[tuple[str, pl.DataFrame]]) -> list[Figure]:
    voltages: list[dict[str, Any]] = []
    errors = []
    for (name, whole), colour in zip(parts, cycle(_COLOURS)):
        part = whole[np.unique(np.linspace(0, len(whole) - 1, _MOST_POINTS).astype(int))]
        shared = {
            "x": part["moved_ah"],
            "mode": "lines",
            "name": name,
            "legendgroup": name,
            "showlegend": True,
        }
        solid, dashed = {"color": colour, "width": 1.3}, {"color": colour, "width": 2.2, "dash": "dash"}
        voltages.append(shared | {"y": part["voltage_v"], "line": solid})
        voltages.append(shared | {"y": part["model_voltage_v"], "line": dashed, "showlegend": False})
        errors.append(shared | {"y": 100 * (part["model_voltage_v"] / part["voltage_v"] - 1), "line": solid})
    return [
        figure(voltages, _CHARGE, "Voltage (V)", "Voltage"),
        figure(errors, _CHARGE, "Error (%)", "Model less measured"),
    ]


def _factors(curves: CurveSet) -> list[Figure]:
    model, figures = curves.model, []
    for (name, axis), levels, table in zip(_FACTORS, model.design.levels, model.factors.tables, strict=True):
        if len(levels) > 1:
            figures.append(
                figure([{"x": levels, "y": np.exp(table[:, 0]), "mode": "lines+markers"}], axis, name, name)
            )
    return figures
