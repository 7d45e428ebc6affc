"""A protocol in words and hours, for a dry run and for the count of hours saved."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from battgrade.bench.protocol import CapacityTest, Protocol, PulseStep, RestStep
from battgrade.bench.sweep.excitation import ExcitationSettings, duration_s

_HOLD_H = 0.22  # what a voltage hold adds to a charge or discharge, on a typical aged module
_ARRIVAL_SOC_PCT = 35.0

Planned = tuple[str, float]
"""A step in words, and its hours."""


def planned_steps(protocol: Protocol, soh_pct: float = 80.0, cycles: int = 1) -> Iterator[Planned]:
    """What a module with this SOH goes through, if it gets the capacity test."""
    yield (
        f"intake: contact check, then the resting voltage for {protocol.intake_s:g} s",
        protocol.intake_s / 3600,
    )
    if short := protocol.short_test:
        yield from _characterisation("short test", short.excitation, short.pulses)
    if (test := protocol.capacity) is None:
        return
    full_h, soc_pct = soh_pct / 100, _ARRIVAL_SOC_PCT  # hours from empty to full at 1C
    for cycle in range(1, cycles + 1):
        yield from _capacity(f"capacity {cycle}", test, full_h, soc_pct)
        soc_pct = 0.0
    for level in protocol.soc_pct:
        hours = abs(level - soc_pct) / 100 * full_h / test.charge_c + _HOLD_H * (level == 100)
        yield f"SOC {level:g} %: move there at {test.charge_c:g}C", hours
        yield _rest(f"SOC {level:g} %", protocol.rest)
        yield from _characterisation(f"SOC {level:g} %", protocol.excitation, protocol.pulses)
        soc_pct = level
    if (window := protocol.storage_soc_pct) and (off := max(window[0] - soc_pct, soc_pct - window[1])) >= 0:
        yield (
            f"storage: move into {window[0]:g} to {window[1]:g} % SOC",
            (off + 1) / 100 * full_h / test.charge_c,
        )


def expected_hours(protocol: Protocol, soh_pct: float = 80.0, cycles: int = 1) -> float:
    return sum(hours for _, hours in planned_steps(protocol, soh_pct, cycles))


def _capacity(name: str, test: CapacityTest, full_h: float, soc_pct: float) -> Iterator[Planned]:
    charge_h = (1 - soc_pct / 100) * full_h / test.charge_c + _HOLD_H
    yield (
        f"{name}: charge at {test.charge_c:g}C, and hold the top voltage down to {test.taper_c:g}C",
        charge_h,
    )
    yield _rest(name, test.rest)
    tail = f", and hold it down to {test.tail_c:g}C" if test.tail_c else ""
    yield (
        f"{name}: discharge at {test.discharge_c:g}C to the cut-off{tail}",
        full_h / test.discharge_c + _HOLD_H * bool(tail),
    )


def _rest(name: str, rest: RestStep) -> Planned:
    early = f", or until the OCV is known to {rest.settle_mv:g} mV a cell" if rest.settle_mv else ""
    return f"{name}: rest for {rest.duration_s / 60:g} min{early}", rest.duration_s / 3600


def _characterisation(
    name: str, sweep: ExcitationSettings | None, pulses: Sequence[PulseStep]
) -> Iterator[Planned]:
    if sweep is not None:
        yield (
            f"{name}: {sweep.kind} sweep, {sweep.f_min_hz:g} to {sweep.f_max_hz:g} Hz",
            duration_s(sweep) / 3600,
        )
    for pulse in pulses:
        yield (
            f"{name}: {pulse.c_rate:+g}C pulse for {pulse.duration_s:g} s",
            (pulse.duration_s + pulse.rest_s) / 3600,
        )
