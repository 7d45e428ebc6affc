"""The few types that all parts share.

Positive current charges. The imaginary part of a capacitive impedance is negative.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import Field, model_validator

from battgrade.chemistry import resistance_doubts, voltage_doubts
from battgrade.settings import Settings

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_CELL_COLUMN = re.compile(r"cell_\d+_v")
_SPECTRUM_COLUMNS = ("frequency_hz", "z_real_ohm", "z_imag_ohm")


@dataclass(frozen=True, eq=False)
class Trace:
    """Samples in time, in the order that they were taken. What was not recorded is None."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None = None
    cell_v: Floats | None = None
    """One column per cell (or parallel group) in series."""
    cycle: Floats | None = None
    step: Floats | None = None

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: Any) -> Trace:
        return Trace(**{name: values[rows] for name, values in self._recorded().items()})

    def _recorded(self) -> dict[str, Floats]:
        return {f.name: values for f in fields(self) if (values := getattr(self, f.name)) is not None}

    @classmethod
    def concat(cls, parts: Sequence[Trace]) -> Trace:
        """Join traces that share a clock and their columns."""
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in parts[0]._recorded()})

    def to_frame(self) -> pl.DataFrame:
        """A table with the fields' names, and `cell_01_v` onwards for the cells."""
        columns = self._recorded()
        if (cells := columns.pop("cell_v", None)) is not None:
            columns |= {f"cell_{index + 1:02d}_v": cells[:, index] for index in range(cells.shape[1])}
        return pl.DataFrame(columns)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> Trace:
        """The inverse of `to_frame`."""
        columns = {f.name: _floats(frame[f.name]) for f in fields(cls) if f.name in frame.columns}
        if cells := [name for name in frame.columns if _CELL_COLUMN.fullmatch(name)]:
            columns["cell_v"] = np.column_stack([_floats(frame[name]) for name in cells])
        return cls(**columns)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One impedance sweep, with its points in the order that they were measured."""

    frequency_hz: Floats
    z_ohm: Complexes
    extra: dict[str, Floats] = field(default_factory=dict)
    """Further values per point, by column name: `time_s`, `snr_db`, `distortion_pct`, `voltage_v`."""

    def __len__(self) -> int:
        return len(self.frequency_hz)

    def to_frame(self) -> pl.DataFrame:
        """A table of `frequency_hz`, `z_real_ohm`, `z_imag_ohm` and the extra columns."""
        values = (self.frequency_hz, self.z_ohm.real, self.z_ohm.imag)
        return pl.DataFrame(dict(zip(_SPECTRUM_COLUMNS, values, strict=True)) | self.extra)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> Spectrum:
        """The inverse of `to_frame`. Text columns are left out."""
        frequency, real, imag = (_floats(frame[name]) for name in _SPECTRUM_COLUMNS)
        others = [c for c in frame.iter_columns() if c.name not in _SPECTRUM_COLUMNS and c.dtype.is_numeric()]
        return cls(frequency, real + 1j * imag, {column.name: _floats(column) for column in others})


def _floats(column: pl.Series) -> Floats:
    return (column if column.dtype == pl.Float64 else column.cast(pl.Float64)).to_numpy()


class ModuleType(Settings):
    """What the modules of a lot are."""

    name: str = "custom"
    """The type's name in reports."""
    rated_ah: float = Field(gt=0)
    """Rated capacity. SOH is measured capacity over this, and 1C is this many amperes."""
    v_min: float = Field(gt=0)
    """Discharge cut-off of the whole string."""
    v_max: float = Field(gt=0)
    """Charge limit of the whole string."""
    series: int = Field(default=1, ge=1, le=512)
    """Cells (or parallel groups) in series."""
    resistance_ohm: float | None = Field(default=None, gt=0)
    """DC resistance when new. Without it, resistance is judged against the lot's median."""
    manufacturer: str | None = None
    """Who made the modules."""
    chemistry: str | None = None
    """The cells' chemistry, such as NMC, LMO, LFP or LTO. The voltage limits are checked against it."""
    mass_kg: float | None = Field(default=None, gt=0)
    """The mass of one module."""
    nominal_v: float | None = Field(default=None, gt=0)
    """Nominal voltage of the whole string."""
    ocv: list[tuple[float, float]] | None = None
    """The open-circuit curve as rising [SOC in %, volts per cell] pairs."""
    alpha: list[tuple[float, float]] | None = None
    """Rate factors from `curves`, as [C-rate, α] pairs: capacity × α is the same at every rate."""
    beta: list[tuple[float, float]] | None = None
    """Temperature factors from `curves`, as [°C, β] pairs: capacity × β is the same at every one."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.v_min >= self.v_max:
            raise ValueError(
                f"module.v_min ({self.v_min:g} V) must be below module.v_max ({self.v_max:g} V)."
            )
        for name in ("ocv", "alpha", "beta"):
            pairs = getattr(self, name)
            if pairs is not None and (len(pairs) < 2 or np.any(np.diff([x for x, _ in pairs]) <= 0)):
                raise ValueError(f"module.{name} needs two or more pairs, with the first values rising.")
            if pairs is not None and min(y for _, y in pairs) <= 0:
                raise ValueError(f"module.{name} needs positive second values.")
        if self.ocv is not None and np.any(np.diff([volts for _, volts in self.ocv]) <= 0):
            raise ValueError("module.ocv needs voltages that rise with SOC.")
        return self

    def doubts(self) -> list[str]:
        """A warning for each setting that no lithium-ion module has, or that another setting contradicts."""
        return [
            *voltage_doubts(self.v_min, self.v_max, self.series, self.chemistry, self.nominal_v),
            *resistance_doubts(self.resistance_ohm, self.rated_ah, self.series),
        ]

    @property
    def cell_v_min(self) -> float:
        return self.v_min / self.series

    @property
    def cell_v_max(self) -> float:
        return self.v_max / self.series
