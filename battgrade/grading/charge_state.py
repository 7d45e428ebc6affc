"""A module's resting voltage and SOC as its tests left it."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from battgrade.cycling.log import Log
from battgrade.cycling.model.cell_model import build_model
from battgrade.cycling.model.fit_ocv_curve import measure_curve
from battgrade.cycling.model.ocv_curve import OcvCurve, soc_from_voltage
from battgrade.errors import InputError
from battgrade.estimators.soc.tracking import track
from battgrade.grading.evidence import Evidence
from battgrade.grading.rapid.estimates import impedance_soc
from battgrade.grading.settings import Grader
from battgrade.store.modules import Kind

Soc = tuple[float, float, float]
"""SOC with the ends of its interval."""

_LOADED: tuple[Kind, ...] = ("capacity", "level", "storage", "recorded")
_METER_ERROR_V = 0.0002  # per cell
_SAME_END = 0.02  # of the voltage window
_UNMOVED = 0.01  # of the rating: about 10 mV a cell


class _Unknown(Exception):
    """Why an estimator has no answer."""


def resting_voltage(evidence: Evidence) -> dict[str, float | None]:
    """`ocv_v` and its interval, after the last current that flowed. A reading from before that never counts."""
    record, logs = evidence.record, evidence.logs(*_LOADED)
    last = logs[-1] if logs else None
    if record.of_kind("recorded") and not _last_is_known(evidence, logs):
        return {}
    if last and last.steps and last.steps[-1].kind == "rest" and (ocv := last.rests[-1].ocv) is not None:
        return {"ocv_v": ocv.ocv_v, "ocv_low_v": ocv.low_v, "ocv_high_v": ocv.high_v}
    if record.of_kind("recorded"):
        # Nothing says whether a sweep came before or after a log.
        return {"ocv_v": _last_rested_v(logs) if logs else evidence.sweep_voltage_v}
    if last is not None or (volts := evidence.arrival.ocv_v) is None or not _is_as_it_came(evidence):
        return {}
    error_v = _METER_ERROR_V * evidence.module.series
    return {"ocv_v": volts, "ocv_low_v": volts - error_v, "ocv_high_v": volts + error_v}


def _last_is_known(evidence: Evidence, logs: list[Log]) -> bool:
    """Whether recorded logs are dated, or all end at about one voltage, so that their order does not matter."""
    dates, module = {evidence.date_of(log) for log in logs}, evidence.module
    if len(logs) < 2 or (None not in dates and len(dates) == len(logs)):
        return True
    return bool(
        np.ptp([log.trace.voltage_v[-1] for log in logs]) <= _SAME_END * (module.v_max - module.v_min)
    )


def _is_as_it_came(evidence: Evidence) -> bool:
    """Whether a module on the bench still holds the charge that it had when the bench read its voltage."""
    record = evidence.record
    moved_ah = sum(float(log.charges_ah.sum()) for log in evidence.logs("short"))
    undisturbed = not record.faults and not record.error and not record.state.unfinished_s
    return (
        bool(record.of_kind("intake"))
        and undisturbed
        and abs(moved_ah) <= _UNMOVED * evidence.module.rated_ah
    )


def charge_state(
    evidence: Evidence, grader: Grader, row: Mapping[str, Any], estimate: Mapping[str, Any] | None
) -> tuple[dict[str, Any], str | None]:
    """The SOC columns, or a note on why the chosen estimator gave none. `row` holds what is known so far."""
    method: str = grader.settings.estimator.soc.method
    try:
        if method == "coulomb":
            method, soc = _best_at_hand(evidence, grader, row, estimate)
        elif method == "ocv":
            soc = _by_voltage(evidence, grader, row)
        elif method == "impedance":
            soc = _by_impedance(evidence, grader)
        else:
            soc = _by_filter(evidence, grader)
    except _Unknown as why:
        return {}, f"No SOC by {method}: {why}" if why.args else None
    ends = np.clip(soc, 0, 100).tolist()
    return dict(zip(("soc_pct", "soc_low_pct", "soc_high_pct"), ends, strict=True)) | {
        "soc_source": method
    }, None


def _last_rested_v(logs: list[Log]) -> float | None:
    """Of a log that is all rest. After a load that ends a log, the resting voltage is not known."""
    if logs and logs[-1].steps and all(step.kind == "rest" for step in logs[-1].steps):
        return float(logs[-1].trace.voltage_v[-1])
    return None


def _best_at_hand(
    evidence: Evidence, grader: Grader, row: Mapping[str, Any], estimate: Mapping[str, Any] | None
) -> tuple[str, Soc]:
    """Counted charge where a capacity test anchors it; else the short test's estimate, or the type's curve."""
    record = evidence.record
    if (counted := _counted_pct(evidence)) is not None:
        error = _z(grader) * grader.settings.estimator.soc.count_error_pct * max(abs(counted) / 100, 0.3)
        return "coulomb", (counted, counted - error, counted + error)
    if estimate and estimate["soc_pct"] is not None and not evidence.logs("capacity", "recorded"):
        stored = record.find("storage")
        moved = stored.soc_pct - estimate["soc_pct"] if stored and stored.soc_pct is not None else 0.0
        soc, low, high = (estimate[name] + moved for name in ("soc_pct", "soc_low_pct", "soc_high_pct"))
        return "estimated", (soc, low, high)
    if evidence.module.ocv is not None:
        return "ocv", _by_voltage(evidence, grader, row)
    raise _Unknown


def _counted_pct(evidence: Evidence) -> float | None:
    state = evidence.record.state
    if evidence.capacity is None:
        return None
    capacity_ah = evidence.capacity[1].capacity_ah
    if not evidence.record.of_kind("recorded"):
        return None if state.position_ah is None else 100 * state.position_ah / capacity_ah
    log = evidence.logs("recorded")[-1]
    if not _last_is_known(evidence, evidence.logs("recorded")):
        return None
    complete = [found for found in log.discharges if found.complete]
    if not complete or log.stretches[-1].start >= complete[-1].rows.stop:
        return None
    # The count starts again wherever the module was full or empty.
    since_empty_ah = float(log.charges_ah[complete[-1].rows.stop :].sum())
    refilled = any(
        fullness.why_not is None and step.rows.start >= complete[-1].rows.stop
        for step, fullness in zip(log.steps, log.fullness, strict=True)
    )
    return 100 * (1 - log.drawn_ah[-1] / capacity_ah if refilled else since_empty_ah / capacity_ah)


def _by_voltage(evidence: Evidence, grader: Grader, row: Mapping[str, Any]) -> Soc:
    # Where no log shows a current, the module is still as it came.
    volts = row.get("ocv_v") or (None if evidence.logs("short", *_LOADED) else row.get("arrival_ocv_v"))
    if volts is None:
        raise _Unknown("it has no resting voltage.")
    curve = OcvCurve.of_module(evidence.module)
    if curve is None and evidence.capacity is not None:
        measured = measure_curve(evidence.logs(*_LOADED), evidence.capacity[1].capacity_ah)
        curve = measured[0] if measured else None
    if curve is None:
        raise _Unknown("that takes module.ocv or a complete discharge.")
    std_v = ((row.get("ocv_high_v") or 0) - (row.get("ocv_low_v") or 0)) / (2 * _z(grader))
    if (found := soc_from_voltage(curve, volts, std_v, grader.settings.confidence_pct)) is None:
        raise _Unknown("its voltage is beyond the OCV curve.")
    return found.soc_pct, found.low_pct, found.high_pct


def _by_impedance(evidence: Evidence, grader: Grader) -> Soc:
    """Through the module's sweeps in turn, so that the slope rule can use each one for the next."""
    assert grader.calibration is not None
    found, last_pct = None, None
    for measurement in evidence.swept:
        if measurement.doubt:
            raise _Unknown(f"the sweep was poor: {measurement.doubt}.")
        level_pct = measurement.soc_pct
        found = impedance_soc(
            grader.calibration,
            evidence.spectrum(measurement),
            found,
            charged=None if last_pct is None or level_pct is None else level_pct > last_pct,
            temperature_c=evidence.arrival.temperature_c,
            confidence_pct=grader.settings.confidence_pct,
        )
        last_pct = level_pct
    if found is None or found.soc_pct is None or found.low_pct is None or found.high_pct is None:
        raise _Unknown(f"{found.reason}." if found else "it has no spectrum.")
    if evidence.record.find("storage") or (evidence.swept[-1].kind == "short" and evidence.logs("capacity")):
        raise _Unknown(
            f"it was {found.soc_pct:.0f} % at the sweep, and the module was charged or discharged since."
        )
    return found.soc_pct, found.low_pct, found.high_pct


def _by_filter(evidence: Evidence, grader: Grader) -> Soc:
    """A Kalman filter over the last log, with a model made from the module's own tests."""
    logs = evidence.logs("short", *_LOADED)
    if not logs:
        raise _Unknown("it has no log of current and voltage.")
    try:
        last = track(logs[-1].trace, build_model(logs, evidence.module), grader.settings.estimator.soc)[-1]
    except InputError as error:
        raise _Unknown(str(error)) from None
    soc, error_pct = last["soc_pct"].item(), _z(grader) * last["soc_std_pct"].item()
    return soc, soc - error_pct, soc + error_pct


def _z(grader: Grader) -> float:
    return NormalDist().inv_cdf(0.5 + grader.settings.confidence_pct / 200)
