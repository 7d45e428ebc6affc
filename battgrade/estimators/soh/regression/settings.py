"""What can be chosen of the regression."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from battgrade.settings import IN_YAML, Settings


class KernelSettings(Settings):
    shape: Literal["linear", "gaussian", "matern32"]
    length: float = Field(default=1.0, gt=0)


class LookSettings(Settings):
    defaults_in = ("estimator/soh/rapid:regression.curves",)
    looks_s: list[Annotated[float, Field(ge=60)]] = Field(default=IN_YAML, min_length=1, max_length=50)
    full_test_s: float = Field(default=IN_YAML, gt=0)
    caution: float = Field(default=IN_YAML, ge=0)
    landmarks: int = Field(default=IN_YAML, ge=20)
    tree_rounds: int = Field(default=IN_YAML, ge=2, le=1000)


class RegressionSettings(Settings):
    defaults_in = ("estimator/soh/rapid:regression",)
    kernels: list[KernelSettings] = Field(default=IN_YAML, min_length=1)
    noise_ratios: list[PositiveFloat] = Field(default=IN_YAML, min_length=1)
    tree_rounds: int = Field(default=IN_YAML, ge=2, le=1000)
    tree_folds: int = Field(default=IN_YAML, ge=2, le=100)
    tree_inputs: float = Field(default=IN_YAML, gt=0, le=1)
    blend_folds: int = Field(default=IN_YAML, ge=2, le=1000)
    evenness: float = Field(default=IN_YAML, ge=0)
    seed: int = Field(default=IN_YAML, ge=0)
    curves: LookSettings = IN_YAML
