"""Calibrating SOC from impedance on a reference set, and applying it to spectra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from battgrade.eis.circuit import CircuitSettings
from battgrade.estimators.calibration_parts import Part, StoredFloats
from battgrade.estimators.features import Lacking, numbers, temperatures
from battgrade.estimators.soc_impedance import LEAST_LEVELS, Cubic, Quantity, count_levels, measure
from battgrade.readers.reference import ReferenceSet
from battgrade.records import Floats, Spectrum

_MOST_SPECTRA = 150  # Ample for four coefficients, and each costs a circuit fit.


class SocCurve(Part):
    """The cubic, with how and where its points were measured."""

    cubic: Cubic
    circuit: dict[str, Any]
    temperatures_c: tuple[float, ...]
    soc_pct: StoredFloats
    values: StoredFloats

    def measure(self, spectra: Mapping[str, Spectrum]) -> dict[str, float | str]:
        """The cubic's quantity for each spectrum, or why there is none."""
        found = measure(spectra, CircuitSettings.parse(self.circuit, "circuit.")) if spectra else {}
        return {name: it if isinstance(it, str) else it[self.cubic.quantity] for name, it in found.items()}


def fit_soc_curve(
    reference: ReferenceSet, circuit: CircuitSettings, quantity: Quantity, temperature_gap_c: float
) -> SocCurve:
    """Fit the cubic at the set's most common temperature. Raises Lacking."""
    table = reference.measurements
    has_spectrum = table["measurement_id"].is_in(list(reference.spectra)).to_numpy()
    table = table.filter(has_spectrum & np.isfinite(numbers(table, "soc_pct")))
    table = _whole_modules(
        table.filter(_usual_temperature(numbers(table, "temperature_c"), temperature_gap_c))
    )
    _check_levels(table, "spectra with a soc_pct")
    found = measure({name: reference.spectra[name] for name in table["measurement_id"]}, circuit)
    values = {name: it[quantity] for name, it in found.items() if not isinstance(it, str)}
    table = table.filter(pl.col("measurement_id").is_in(list(values)))
    _check_levels(table, "valid spectra with a soc_pct")
    soc_pct, points = numbers(table, "soc_pct"), np.array([values[name] for name in table["measurement_id"]])
    return SocCurve(
        cubic=Cubic.fit(quantity, soc_pct, points, table["module_id"].n_unique()),
        circuit=circuit.model_dump(mode="json", exclude_defaults=True),
        temperatures_c=temperatures(table),
        soc_pct=soc_pct,
        values=points,
    )


def _check_levels(table: pl.DataFrame, what: str) -> None:
    if (levels := count_levels(numbers(table, "soc_pct"))) < LEAST_LEVELS:
        raise Lacking(
            f"SOC from impedance needs {what} at {LEAST_LEVELS} or more levels, and there are {levels}"
        )


def _usual_temperature(temperature_c: Floats, gap_c: float) -> pl.Series:
    """R_ct follows temperature, so a cubic serves only one. A near tie goes to the closest to 25 °C."""
    known = temperature_c[np.isfinite(temperature_c)]
    centres = np.unique(known.round())
    if not len(centres):
        return pl.Series(np.ones(len(temperature_c), dtype=bool))
    counts = (np.abs(known - centres[:, None]) <= gap_c + 0.5).sum(axis=1)
    centre = min(centres[counts >= 0.8 * counts.max()], key=lambda celsius: abs(celsius - 25))
    return pl.Series(~(np.abs(temperature_c - centre) > gap_c + 0.5))


def _whole_modules(table: pl.DataFrame) -> pl.DataFrame:
    """Every so-manyth module, if there are more spectra than needed."""
    every = max(1, -(-len(table) // _MOST_SPECTRA))
    return table.filter((pl.col("module_id").rank("dense") - 1) % every == 0)
