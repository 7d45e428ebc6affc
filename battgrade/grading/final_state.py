"""What a module's logs show of the state in which its tests left it: its resting voltage, and its counted charge."""

from __future__ import annotations

import numpy as np

from battgrade.cycling.log import Log
from battgrade.grading.evidence import Evidence
from battgrade.store.modules import Kind

LOADED: tuple[Kind, ...] = ("capacity", "level", "storage", "recorded")
_METER_ERROR_V = 0.0002  # per cell
_SAME_END = 0.02  # of the voltage window
_UNMOVED = 0.01  # of the rating: about 10 mV a cell


def resting_voltage(evidence: Evidence) -> dict[str, float | None]:
    """`ocv_v` and its interval, after the last current that flowed. A reading from before that never counts."""
    record, logs = evidence.record, evidence.logs(*LOADED)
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


def _last_rested_v(logs: list[Log]) -> float | None:
    """Of a log that is all rest. After a load that ends a log, the resting voltage is not known."""
    if logs and logs[-1].steps and all(step.kind == "rest" for step in logs[-1].steps):
        return float(logs[-1].trace.voltage_v[-1])
    return None


def counted_soc_pct(evidence: Evidence) -> float | None:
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
