"""The steps that a protocol is made of, each with its end conditions."""

from __future__ import annotations

from typing import Any, Self

from pydantic import Field, model_serializer, model_validator

from battgrade.bench.sweep.excitation import ExcitationSettings
from battgrade.settings import IN_YAML, Settings


class RestStep(Settings):
    defaults_in = ("protocol/full:capacity.rest",)
    duration_s: float = Field(default=IN_YAML, ge=0)
    settle_mv: float | None = Field(default=IN_YAML, gt=0)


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


class CurrentStep(Settings):
    """A charge or a discharge. It ends on the first of its conditions, and always at the type's voltage limit."""

    c_rate: float = Field(gt=0)
    until_cell_v: float | None = Field(default=None, gt=0)
    until_soc_pct: float | None = Field(default=None, ge=0, le=100)
    amount_pct: float | None = Field(default=None, gt=0, le=200)
    """Of the rating."""
    duration_s: float | None = Field(default=None, gt=0)

    @property
    def ends_on_voltage(self) -> bool:
        return self.until_soc_pct is None and self.amount_pct is None and self.duration_s is None


class HoldStep(Settings):
    """Holds the voltage at which the step before it ended."""

    until_c: float = Field(gt=0)
    duration_s: float | None = Field(default=None, gt=0)


class GoToSocStep(Settings):
    """Counts charge to a SOC, from one end of the range if the count was lost."""

    soc_pct: float = Field(ge=0, le=100)
    c_rate: float = Field(gt=0)
    taper_c: float = Field(default=0.05, gt=0)
    """A hold at the top voltage ends at this C-rate."""
    tail_c: float = Field(default=0.2, gt=0)
    """A hold at the cut-off ends at this one."""


class RepeatStep(Settings):
    times: int = Field(ge=1, le=1000)
    until_soh_pct: float | None = Field(default=None, gt=0)
    """No further round begins once the largest capacity is this share of the rating."""
    steps: list[ProtocolStep] = Field(min_length=1)


class ProtocolStep(Settings):
    """One entry of `protocol.steps`: exactly one of these keys."""

    charge: CurrentStep | None = None
    hold: HoldStep | None = None
    discharge: CurrentStep | None = None
    rest: RestStep | None = None
    pulse: PulseStep | None = None
    sweep: ExcitationSettings | None = None
    go_to_soc: GoToSocStep | None = None
    repeat: RepeatStep | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_kind(cls, given: Any) -> Any:
        given = {given: None} if isinstance(given, str) else given
        if not isinstance(given, dict) or len(given) != 1 or not set(given) <= set(cls.model_fields):
            raise ValueError(
                f"{given!r:.60} is not a step. Write one of {', '.join(cls.model_fields)} with its keys under it, "
                "as in `- charge: {c_rate: 0.5}`."
            )
        ((kind, keys),) = given.items()
        if kind == "rest" and not (
            isinstance(keys, RestStep) or (isinstance(keys, dict) and "duration_s" in keys)
        ):
            raise ValueError("a rest needs duration_s.")
        blank = [key for key, value in keys.items() if value is None] if isinstance(keys, dict) else []
        if blank and kind != "sweep" and blank != ["settle_mv"]:
            raise ValueError(f"{kind}.{blank[0]} has no value. Give one, or leave the key out.")
        return {kind: {} if keys is None else keys}

    @model_serializer(mode="wrap")
    def _only_its_kind(self, serialise: Any) -> dict[str, Any]:
        ((kind, keys),) = ((kind, keys) for kind, keys in serialise(self).items() if keys is not None)
        return {kind: {key: value for key, value in keys.items() if value is not None}}
