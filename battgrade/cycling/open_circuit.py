"""The open-circuit voltage over SOC: the curve, SOC from a rested voltage, and the curve from logs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from battgrade.cycling.capacity import Discharge
from battgrade.cycling.limits import series_count
from battgrade.cycling.log import Log
from battgrade.cycling.pulses import steps_from_rest
from battgrade.cycling.resistance import resistance_after
from battgrade.records import Floats, ModuleType
from battgrade.settings import Settings

_GRID_PCT = np.linspace(0, 100, 101)
_CELL_STD_V = 0.008  # Hysteresis, temperature and the spread between like cells.
_LFP_STD_V = 0.015  # Iron phosphate's two branches lie 30 to 50 mV apart.
_STRETCH = 0.03  # Of the depth of discharge: the capacity moves this much with age and temperature.
_RESTED_S = 240.0
_WIDEST_SPACING_PCT = 26.0
_LEAST_SLOPE_V_PER_PCT = 1e-5


@dataclass(frozen=True)
class SocEstimate:
    soc_pct: float
    low_pct: float
    high_pct: float
    std_pct: float


class OcvCurve(Settings):
    """The whole string's open-circuit voltage, linear between the listed SOCs."""

    soc_pct: list[float]
    voltage_v: list[PositiveFloat]
    std_v: PositiveFloat
    """How far a truly rested battery may lie from the curve."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if len(self.soc_pct) != len(self.voltage_v) or len(self.soc_pct) < 2:
            raise ValueError("soc_pct and voltage_v need the same number of values, two or more.")
        if np.any(np.diff(self.soc_pct) <= 0) or np.any(np.diff(self.voltage_v) <= 0):
            raise ValueError("soc_pct and voltage_v must both rise.")
        return self

    @classmethod
    def of_module(cls, module: ModuleType) -> Self | None:
        """The curve that a module type brings, if any."""
        if module.ocv is None:
            return None
        soc, volts = np.transpose(module.ocv)
        series = series_count(module)
        return cls(soc_pct=soc.tolist(), voltage_v=(series * volts).tolist(), std_v=_std_v(volts, 1) * series)

    def voltage_at(self, soc_pct: Floats | float) -> Floats:
        return np.interp(soc_pct, self.soc_pct, self.voltage_v)

    def soc_at(self, voltage_v: Floats | float) -> Floats:
        return np.interp(voltage_v, self.voltage_v, self.soc_pct)

    def slope_at(self, soc_pct: Floats | float, half_width_pct: float = 1.5) -> Floats:
        """Volts per point of SOC, over a span that smooths the curve's noise."""
        soc = np.clip(soc_pct, self.soc_pct[0], self.soc_pct[-1])
        low = np.maximum(soc - half_width_pct, self.soc_pct[0])
        high = np.minimum(soc + half_width_pct, self.soc_pct[-1])
        return (self.voltage_at(high) - self.voltage_at(low)) / (high - low)

    def std_at(self, soc_pct: Floats | float) -> Floats:
        """`std_v`, and the error that grows towards empty when the capacity is not quite the curve's."""
        return np.hypot(self.std_v, _STRETCH * (100 - np.asarray(soc_pct)) * self.slope_at(soc_pct, 5.0))

    def soc_std_at(self, voltage_v: Floats | float, std_v: Floats | float) -> Floats:
        """The standard deviation of the SOC read from a voltage, with the curve's own error."""
        return self.soc_spread(voltage_v, np.hypot(std_v, self.std_at(self.soc_at(voltage_v))))

    def soc_spread(self, voltage_v: Floats | float, std_v: Floats | float) -> Floats:
        """A spread of voltage as one of SOC. Taken over two sigma, so that a plateau nearby counts."""
        soc, reach_v = self.soc_at(voltage_v), 2 * std_v
        farthest = np.maximum(self.soc_at(voltage_v + reach_v) - soc, soc - self.soc_at(voltage_v - reach_v))
        return np.clip(farthest / 2, 0.2, 50.0)


def soc_from_voltage(
    curve: OcvCurve, voltage_v: float, std_v: float = 0.0, confidence_pct: float = 90.0
) -> SocEstimate | None:
    """SOC from a rested voltage with its own `std_v`. None if it lies well beyond the ends of the curve.

    The interval is the SOC range that the voltage's interval covers, so it is wide on a flat curve.
    """
    lowest_v, highest_v = curve.voltage_v[0], curve.voltage_v[-1]
    slack_v = 0.25 * (highest_v - lowest_v)
    if not lowest_v - slack_v <= voltage_v <= highest_v + slack_v:
        return None
    half_v = NormalDist().inv_cdf(0.5 + confidence_pct / 200) * np.hypot(
        std_v, curve.std_at(curve.soc_at(voltage_v))
    )
    soc, low, high = curve.soc_at(voltage_v + half_v * np.array([0, -1, 1])).tolist()
    return SocEstimate(soc, low, high, float(curve.soc_std_at(voltage_v, std_v)))


def measure_curve(logs: Sequence[Log], capacity_ah: float) -> tuple[OcvCurve, str] | None:
    """The curve and a sentence on its source. None if the logs do not span the SOC range.

    The slowest complete discharge gives the shape, and rested voltages at a counted SOC give the level.
    """
    soc, rested_v, empty_v = _rested_points(logs, capacity_ah)
    spanned = len(soc) > 0 and np.diff([0, *soc, 100]).max() <= _WIDEST_SPACING_PCT
    slowest, series, lift_v = slowest_discharge(logs), logs[0].limits.series, 0.0
    if slowest is not None:
        log, discharge = slowest
        voltage = _loaded_curve(log, discharge)
        source = f"a {-discharge.current_a / log.module.rated_ah:.2g}C discharge"
        if spanned:
            voltage += np.interp(_GRID_PCT, soc, rested_v - np.interp(soc, _GRID_PCT, voltage))
            source += f", raised to meet {len(soc)} rested voltages"
        else:
            lift_v = -discharge.current_a * _resistance_ohm(logs)
            voltage += lift_v
            if (
                len(soc) and soc[-1] >= 99.9
            ):  # Polarisation had not built up yet, so the lift overshoots there.
                voltage = np.minimum(voltage, rested_v[-1] - 0.002 * series * (100 - _GRID_PCT))
                voltage[-1] = rested_v[-1]
            source += f", raised by its resistive drop of {1000 * lift_v:.0f} mV"
            lift_v = max(lift_v, 0.05 * series * -discharge.current_a / log.module.rated_ah)
    elif spanned:
        voltage, source = _through(soc, rested_v, empty_v), f"{len(soc)} rested voltages"
    elif (given := OcvCurve.of_module(logs[0].module)) is not None:
        return given, "The OCV curve is the module type's."
    else:
        return None
    voltage = _rising(np.fmax(voltage, min(empty_v, voltage[5]) + 0.001 * series * _GRID_PCT))
    std_v = float(np.hypot(_std_v(voltage, series), 0.5 * lift_v))
    curve = OcvCurve(soc_pct=_GRID_PCT.tolist(), voltage_v=voltage.round(6).tolist(), std_v=round(std_v, 5))
    return curve, f"The OCV curve is from {source}."


def slowest_discharge(logs: Sequence[Log]) -> tuple[Log, Discharge] | None:
    """Of the complete discharges at the lowest rate, the one of median capacity."""
    complete = [(log, found) for log in logs for found in log.discharges if found.complete]
    if not complete:
        return None
    least_a = min(-found.current_a for _, found in complete)
    slow = [pair for pair in complete if -pair[1].current_a <= 1.1 * least_a]
    return sorted(slow, key=lambda pair: pair[1].capacity_ah)[len(slow) // 2]


def _std_v(voltage_v: Floats, series: int) -> float:
    return series * (_LFP_STD_V if 3.3 < voltage_v[-1] / series < 3.8 else _CELL_STD_V)


def _rested_points(logs: Sequence[Log], capacity_ah: float) -> tuple[Floats, Floats, float]:
    """Rising SOCs with their median rested voltage, and the voltage at rest after a cut-off (else NaN)."""
    points, empty = [], []
    for log in logs:
        for rest in log.rests:
            if rest.ocv is None or rest.duration_s < _RESTED_S:
                continue
            soc = 100 * (1 - log.drawn_ah[rest.rows.start] / capacity_ah)
            if rest.at_limit and rest.after == "discharge" and not soc > 3:
                empty.append(rest.ocv.ocv_v)
            elif 0 < soc < 101:
                points.append((min(soc, 100.0), rest.ocv.ocv_v))
    table = np.array(sorted(points)).reshape(-1, 2)
    level = np.floor((table[:, 0] + 0.1) / 2.5)  # Full is a level of its own.
    merged = np.array([np.median(table[level == each], axis=0) for each in np.unique(level)]).reshape(-1, 2)
    return merged[:, 0], merged[:, 1], float(np.median(empty)) if empty else np.nan


def _loaded_curve(log: Log, discharge: Discharge) -> Floats:
    """The mean voltage in each point of SOC, with the resistive drop of a slower tail put back."""
    part, drawn = log.trace[discharge.rows], np.cumsum(-log.charges_ah[discharge.rows])
    voltage = part.voltage_v + (discharge.current_a - part.current_a) * _resistance_ohm([log])
    fine = np.interp(np.linspace(1, 0, 2001), drawn / drawn[-1], voltage)
    inner = fine[10:-11].reshape(99, 20).mean(axis=1)
    return np.concatenate([fine[:1], inner, fine[-1:]])


def _resistance_ohm(logs: Sequence[Log]) -> float:
    """The most of the resistance that pulses show, or else a discharge's first half minute. 0 if neither."""
    found = [resistance_after(log.trace, pulse, pulse.duration_s) for log in logs for pulse in log.pulses]
    for after_s in (30.0, 60.0):
        if not any(found):
            loads = (
                (log, step) for log in logs for step in steps_from_rest(log.trace, log.module, log.steps)
            )
            # From full, iron phosphate's voltage falls to its plateau whatever the resistance.
            found = [
                resistance_after(log.trace, step, 2.0 if log.limits.is_lfp else after_s)
                for log, step in loads
                if step.current_a < 0
            ]
    known = [ohm for ohm in found if ohm]
    return float(np.median(known)) if known else 0.0


def _through(soc: Floats, rested_v: Floats, empty_v: float) -> Floats:
    """A smooth curve through the points, continued straight beyond them."""
    from scipy.interpolate import PchipInterpolator

    if empty_v < rested_v[0]:
        soc, rested_v = np.insert(soc, 0, 0.0), np.insert(rested_v, 0, empty_v)
    inside = np.clip(_GRID_PCT, soc[0], soc[-1])
    slopes = np.diff(rested_v) / np.diff(soc)
    beyond = (_GRID_PCT - inside) * np.where(inside > _GRID_PCT, slopes[0], slopes[-1])
    return np.asarray(PchipInterpolator(soc, rested_v)(inside) + beyond)


def _rising(voltage: Floats) -> Floats:
    """Noise on a plateau makes dips. The mean of the envelopes from both ends has none."""
    upper, lower = np.maximum.accumulate(voltage), np.minimum.accumulate(voltage[::-1])[::-1]
    return (upper + lower) / 2 + _LEAST_SLOPE_V_PER_PCT * (_GRID_PCT - 50)
