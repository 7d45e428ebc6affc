"""Protocols as data. The defaults are the full protocol; a YAML file in `conf/protocol` changes what it needs."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from battgrade.bench.sweep.excitation import ExcitationSettings
from battgrade.settings import Settings


class RestStep(Settings):
    duration_s: float = Field(default=7200, ge=0)
    """The rest's length, or its longest if it may end early."""
    settle_mv: float | None = Field(default=None, gt=0)
    """End early once the predicted OCV's interval is this narrow, per cell."""


class PulseStep(Settings):
    c_rate: float
    """Positive charges."""
    duration_s: float = Field(default=10, gt=0, le=600)
    rest_s: float = Field(default=20, ge=1)

    @model_validator(mode="after")
    def _flows(self) -> Self:
        if self.c_rate == 0:
            raise ValueError("a pulse's c_rate cannot be 0.")
        return self


class CapacityTest(Settings):
    """Charge, hold, rest and discharge, after Lee, Kim, Kim and Choi (2009)."""

    charge_c: float = Field(default=1.0, gt=0)
    """The C-rate of charges, and of moves between SOC levels."""
    taper_c: float = Field(default=0.05, gt=0)
    """The hold at the top voltage ends at this C-rate."""
    rest: RestStep = RestStep()
    discharge_c: float = Field(default=0.2, gt=0)
    """The C-rate of the discharge."""
    tail_c: float | None = Field(default=None, gt=0)
    """At the cut-off, hold the voltage until the current has fallen to this C-rate."""
    allowance_pct: float = Field(default=0.3, ge=0)
    """How far this test's capacity may be from the published test's. It widens the interval."""

    @model_validator(mode="after")
    def _tapers(self) -> Self:
        if self.taper_c > self.charge_c or (self.tail_c or 0) > self.discharge_c:
            raise ValueError("taper_c cannot be above charge_c, nor tail_c above discharge_c.")
        return self


class ShortTest(Settings):
    """A few minutes of impedance and pulses, on the module as it arrives. Calibrations learn from it."""

    excitation: ExcitationSettings | None = ExcitationSettings()
    pulses: list[PulseStep] = [PulseStep(c_rate=-1), PulseStep(c_rate=1)]
    """The short test's pulses, each as {c_rate, duration_s, rest_s}."""


class Protocol(Settings):
    """What is done to each module, in this order. A part that is null is left out."""

    name: str = "custom"
    """The protocol's name in reports."""
    intake_s: float = Field(default=20, ge=1)
    """How long the resting voltage is read at intake."""
    short_test: ShortTest | None = ShortTest()
    staged: bool = False
    """Give the capacity test only to the modules that the short test cannot decide."""
    audit_pct: float = Field(default=5, ge=0, le=100)
    """The share of decided modules that get the capacity test all the same."""
    capacity: CapacityTest | None = CapacityTest()
    max_cycles: int = Field(default=1, ge=1, le=20)
    """Repeat the capacity test while it is below the rating, up to this many cycles, and keep the largest."""
    soc_pct: list[Annotated[float, Field(ge=0, le=100)]] = [40]
    """The SOC levels at which a module rests, is swept and is pulsed."""
    rest: RestStep = RestStep(duration_s=10_800)  # before a sweep, as in Lee, Farooq, Khan and Choi (2020)
    excitation: ExcitationSettings | None = ExcitationSettings(kind="stepped")
    pulses: list[PulseStep] = [PulseStep(c_rate=-1, rest_s=60)]
    """The pulses at each level, each as {c_rate, duration_s, rest_s}."""
    storage_soc_pct: tuple[float, float] | None = (20, 50)
    """The window in which every module leaves."""
    sample_period_s: float = Field(default=5, gt=0, le=60)
    """The longest time between samples of a charge, discharge or rest."""

    @model_validator(mode="before")
    @classmethod
    def _one_level(cls, values: Any) -> Any:
        if isinstance(values, dict) and isinstance(values.get("soc_pct"), int | float):
            return values | {"soc_pct": [values["soc_pct"]]}
        return values

    @model_validator(mode="after")
    def _complete(self) -> Self:
        window = self.storage_soc_pct
        if window is not None and not 0 <= window[0] < window[1] <= 100:
            raise ValueError("protocol.storage_soc_pct must be [low,high] within 0 to 100.")
        if self.capacity is None and (self.soc_pct or window or self.staged):
            raise ValueError("protocol.soc_pct, storage_soc_pct and staged each need protocol.capacity.")
        if self.staged and self.short_test is None:
            raise ValueError("protocol.staged needs protocol.short_test.")
        if len(set(self.soc_pct)) < len(self.soc_pct):
            raise ValueError("protocol.soc_pct names a level twice.")
        return self

    @property
    def all_pulses(self) -> list[PulseStep]:
        return (self.short_test.pulses if self.short_test else []) + (self.pulses if self.soc_pct else [])

    @property
    def all_excitations(self) -> list[ExcitationSettings]:
        sweeps = (self.short_test and self.short_test.excitation, self.excitation if self.soc_pct else None)
        return [sweep for sweep in sweeps if sweep]

    @property
    def charges(self) -> bool:
        return self.capacity is not None or any(pulse.c_rate > 0 for pulse in self.all_pulses)

    @property
    def highest_c_rate(self) -> float:
        rates = [self.capacity.charge_c, self.capacity.discharge_c] if self.capacity else []
        return max([0.0, *rates, *(abs(pulse.c_rate) for pulse in self.all_pulses)])
