"""The grade table: what each grade demands."""

from __future__ import annotations

from itertools import pairwise
from typing import Self

from pydantic import Field, model_validator

from battgrade.settings import Settings

REJECT = "reject"


class GradeLimits(Settings):
    """What one grade demands. A limit that is None is not checked."""

    min_soh_pct: float = Field(ge=0)
    max_resistance_ratio: float | None = Field(default=None, gt=0)
    """Resistance over the type's when new, or over the lot's median where the type gives none."""
    max_resistance_ohm: float | None = Field(default=None, gt=0)
    max_imbalance_mv: float | None = Field(default=None, gt=0)
    """Highest minus lowest resting cell voltage."""
    max_self_discharge_mv_per_day: float | None = Field(default=None, gt=0)
    """Fall of the whole module's resting voltage. It is not shared out, since a soft short sits in one cell."""
    appearance: list[str] | None = None
    """The manifest's appearance entries that allow this grade at best."""


class GradeTable(Settings):
    """The grades and the intake limits. A module gets the best grade whose every limit it meets."""

    grades: dict[str, GradeLimits] = Field(min_length=1)
    """Limits by grade, as in grading.grades.A.min_soh_pct=85."""
    rejected_appearance: list[str] = []
    """Appearance entries that reject a module at intake."""
    min_insulation_mohm: float | None = Field(default=None, gt=0)
    """Least insulation resistance at intake, in megaohms."""
    min_rest_fraction: float = Field(default=0.85, gt=0, le=1)
    """A cell that rests below this share of its cut-off voltage is deeply discharged, and rejected."""
    max_rest_fraction: float = Field(default=1.02, ge=1)
    """A cell that rests above this share of its charge limit is overcharged, and rejected."""
    max_misgrade_pct: float = Field(default=2.0, gt=0, lt=50)
    """The accepted risk of a wrong grade among modules graded from an estimate."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if REJECT in self.grades:
            raise ValueError(f"grading.grades cannot hold '{REJECT}': that is what fails every grade.")
        if any(high == low for high, low in pairwise(self.boundaries_pct)):
            raise ValueError("grading.grades needs a different min_soh_pct for each grade.")
        return self

    @property
    def names(self) -> list[str]:
        """The grades from best to worst, without `reject`."""
        return sorted(self.grades, key=lambda name: -self.grades[name].min_soh_pct)

    @property
    def boundaries_pct(self) -> list[float]:
        """Each grade's least SOH, falling."""
        return [self.grades[name].min_soh_pct for name in self.names]

    def by_soh(self, soh_pct: float) -> str:
        """The grade that SOH alone gives. A value on a boundary takes the higher grade."""
        return next((name for name in self.names if soh_pct >= self.grades[name].min_soh_pct - 1e-9), REJECT)
