"""Grades from short tests: given when the risk of a wrong one is small enough, and otherwise `needs_test`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from battgrade.errors import InputError
from battgrade.estimators.soc.curve import SocCurve
from battgrade.estimators.soc.impedance import Cubic, ImpedanceSoc
from battgrade.estimators.soh.calibration import Calibration
from battgrade.estimators.soh.conformal import modules_needed
from battgrade.estimators.soh.features import Lacking
from battgrade.estimators.soh.model import Model, Prediction
from battgrade.grading.rapid.risk import misgrade_risk, risk_limit
from battgrade.grading.table import GradeTable
from battgrade.readers.reference import ReferenceSet
from battgrade.records import ModuleType, Spectrum

GRADED, NEEDS_TEST = "graded", "needs_test"
ESTIMATES = pl.Schema(
    {
        "measurement_id": pl.String,
        "module_id": pl.String,
        **dict.fromkeys(["soh_pct", "soh_low_pct", "soh_high_pct"], pl.Float64),
        **dict.fromkeys(["soc_pct", "soc_low_pct", "soc_high_pct"], pl.Float64),
        "status": pl.String,
        "grade": pl.String,
        "risk_pct": pl.Float64,
        "unlike": pl.Boolean,
        "reason": pl.String,
    }
)

_TYPE_KEYS = ("rated_ah", "series", "v_min", "v_max")
# Just past the novelty limit an estimate is still a useful hint. Further out it is a meaningless number.
_MOST_STRANGENESS_SHOWN = 3.0


def estimate(
    calibration: Calibration,
    reference: ReferenceSet,
    grade_table: GradeTable,
    confidence_pct: float = 90.0,
    *,
    soc_from_impedance: bool = False,
) -> pl.DataFrame:
    """The `estimates` table. Each row's answer depends on that row's inputs alone."""
    limit = risk_limit(calibration.soh.errors, grade_table) if calibration.soh else 0.0
    judge = _Judge(calibration, grade_table, confidence_pct, limit, mismatch(calibration, reference))
    measurements = reference.measurements.rows(named=True)
    spectra = [reference.spectra.get(measurement["measurement_id"]) for measurement in measurements]
    rows = [
        judge.row(measurement, spectrum) for measurement, spectrum in zip(measurements, spectra, strict=True)
    ]
    if soc_from_impedance or not (calibration.soh or calibration.soc):
        values = _curve(calibration).measure(reference.spectra)
        for row, measurement in zip(rows, measurements, strict=True):
            value = judge.other_kind or values.get(row["measurement_id"], "it has no spectrum")
            soc = _solve(calibration, value, measurement.get("temperature_c"), None, None, confidence_pct)
            row |= {"soc_pct": soc.soc_pct, "soc_low_pct": soc.low_pct, "soc_high_pct": soc.high_pct}
            row["reason"] += f"; SOC {soc.reason}"
    return pl.DataFrame(rows, schema=ESTIMATES)


def impedance_soc(
    calibration: Calibration,
    spectrum: Spectrum,
    previous: ImpedanceSoc | None = None,
    *,
    charged: bool | None = None,
    temperature_c: float | None = None,
    confidence_pct: float = 90.0,
) -> ImpedanceSoc:
    """SOC from one spectrum. `charged` says whether SOC has risen since `previous`, where that is known."""
    value = _curve(calibration).measure({"spectrum": spectrum})["spectrum"]
    return _solve(calibration, value, temperature_c, previous, charged, confidence_pct)


def mismatch(calibration: Calibration, reference: ReferenceSet) -> str | None:
    """How a set's stated module type or short test differs from the calibration's, where both state them."""
    if calibration.module and reference.module:
        own, other = (_type_of(module) for module in (calibration.module, reference.module))
        if found := _first_difference("module", own, other):
            return found
    if calibration.protocol and reference.protocol:
        # A setting that only one side has comes from another release, not from another test.
        return _first_difference("protocol", calibration.protocol, reference.protocol)
    return None


@dataclass(frozen=True)
class _Judge:
    calibration: Calibration
    table: GradeTable
    confidence_pct: float
    limit: float
    other_kind: str | None

    def row(self, measurement: Mapping[str, Any], spectrum: Spectrum | None) -> dict[str, Any]:
        row = {name: measurement.get(name) for name in ("measurement_id", "module_id")}
        row |= {"status": NEEDS_TEST, "unlike": False} | self._soh(measurement, spectrum)
        return row | self._soc(measurement, spectrum)

    def _soh(self, measurement: Mapping[str, Any], spectrum: Spectrum | None) -> dict[str, Any]:
        if (model := self.calibration.soh) is None:
            return {"unlike": bool(self.other_kind), "reason": "no SOH: the calibration has no model of it"}
        if other := self._other_conditions(model, measurement):
            return _unlike(other)
        try:
            found = model.predict(measurement, spectrum)
        except Lacking as why:
            return {"reason": f"no estimate: {why}"}
        shown = self._interval("soh", model, found)
        if (band := model.regression.inputs.band) and spectrum and (fault := band.fault(spectrum)):
            return shown | {"unlike": not found.strangeness.score <= 1, "reason": f"no grade: {fault}"}
        if not found.strangeness.score <= 1:
            return shown | _unlike(found.strangeness.why)
        return shown | self._decide(model, found, shown)

    def _decide(self, model: Model, found: Prediction, shown: dict[str, float]) -> dict[str, Any]:
        risk = float(
            misgrade_risk(model.errors, np.array([found.value]), np.array([found.doubt]), self.table)[0]
        )
        grade = self.table.by_soh(found.value)
        said = "estimated SOH {soh_pct:.1f} % ({soh_low_pct:.1f} to {soh_high_pct:.1f})".format(**shown)
        odds = f"{100 * risk:.1f} %" if risk >= 0.001 else "under 0.1 %"
        if risk <= self.limit:
            reason = f"{grade}: {said}, risk of a wrong grade {odds}"
            return {"status": GRADED, "grade": grade, "risk_pct": 100 * risk, "reason": reason}
        nearest = min(self.table.boundaries_pct, key=lambda boundary: abs(boundary - found.value))
        reason = (
            f"{said} is too near {nearest:g} %: risk of a wrong grade {odds}, limit {100 * self.limit:.1f} %"
        )
        return {"risk_pct": 100 * risk, "reason": reason}

    def _soc(self, measurement: Mapping[str, Any], spectrum: Spectrum | None) -> dict[str, float]:
        if (model := self.calibration.soc) is None or self._other_conditions(model, measurement):
            return {}
        try:
            found = model.predict(measurement, spectrum)
        except Lacking:
            return {}
        if model.errors.module_count < modules_needed(self.confidence_pct):
            return {}
        return {name: min(value, 100.0) for name, value in self._interval("soc", model, found).items()}

    def _other_conditions(self, model: Model, measurement: Mapping[str, Any]) -> str | None:
        celsius = measurement.get("temperature_c")
        return self.other_kind or _other_temperature(self.calibration, model.temperatures_c, celsius)

    def _interval(self, name: str, model: Model, found: Prediction) -> dict[str, float]:
        if not found.strangeness.score <= _MOST_STRANGENESS_SHOWN:
            return {}
        half = float(model.errors.half_width(np.array([found.doubt]), self.confidence_pct)[0])
        ends = {"pct": found.value, "low_pct": found.value - half, "high_pct": found.value + half}
        return {f"{name}_{end}": max(value, 0.0) for end, value in ends.items()}


def _unlike(why: str) -> dict[str, Any]:
    return {"unlike": True, "reason": f"unlike the calibration: {why}"}


def _other_temperature(calibration: Calibration, known: Sequence[float], celsius: float | None) -> str | None:
    """Between two calibrated temperatures a model interpolates, as long as they are not far apart."""
    if celsius is None or np.isnan(celsius) or not known:
        return None
    gap = min(abs(celsius - other) for other in known) / (2 if known[0] < celsius < known[-1] else 1)
    if gap <= calibration.max_temperature_gap_c:
        return None
    nearest = min(known, key=lambda other: abs(celsius - other))
    return f"temperature_c is {celsius:.1f}, and the nearest there was {nearest:.1f}"


def _type_of(module: ModuleType) -> dict[str, Any]:
    return {key: getattr(module, key) for key in _TYPE_KEYS}


def _first_difference(prefix: str, own: Mapping[str, Any], other: Mapping[str, Any]) -> str | None:
    for key in (key for key in own if key in other):
        mine, theirs = own[key], list(other[key]) if isinstance(other[key], tuple) else other[key]
        if isinstance(mine, Mapping) and isinstance(theirs, Mapping):
            if found := _first_difference(f"{prefix}.{key}", mine, theirs):
                return found
        elif mine != theirs:
            return f"{prefix}.{key} is {theirs}, and was {mine} there"
    return None


def _curve(calibration: Calibration) -> SocCurve:
    if calibration.soc_curve is None:
        raise InputError(
            "estimator/soc=impedance needs a calibration made from spectra at four or more known SOC levels, "
            "and this one has no such curve. Record them with protocol=soc_calibration, then run `calibrate`."
        )
    return calibration.soc_curve


def _solve(
    calibration: Calibration,
    value: tuple[Cubic, float] | str,
    celsius: float | None,
    previous: ImpedanceSoc | None,
    charged: bool | None,
    confidence_pct: float,
) -> ImpedanceSoc:
    """`value` is the cubic with the measured quantity, or why there is none."""
    curve = _curve(calibration)
    if isinstance(value, str):
        return ImpedanceSoc(reason=f"unknown: {value}")
    if other := _other_temperature(calibration, curve.temperatures_c, celsius):
        return ImpedanceSoc(reason=f"unknown: unlike the calibration, since {other}")
    return value[0].solve(value[1], previous, charged, confidence_pct)
