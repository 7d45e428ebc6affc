"""What a user can tell the readers about files that do not explain themselves."""

from __future__ import annotations

import codecs
import re
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from battgrade.readers.tables.units import QUANTITY, factor
from battgrade.settings import Settings


class Columns(Settings):
    """Each column by its name in the file, or by its number counted from 1."""

    time: str | None = None
    """The time column, by name or by number from 1."""
    current: str | None = None
    """The current column."""
    voltage: str | None = None
    """The column of the whole module's voltage."""
    temperature: str | None = None
    """The temperature column."""
    cycle: str | None = None
    """The cycle counter's column."""
    step: str | None = None
    """The step counter's column."""
    mode: str | None = None
    """The column that says charge or discharge, for a current without a sign."""
    frequency: str | None = None
    """The frequency column."""
    z_real: str | None = None
    """The column of the impedance's real part."""
    z_imag: str | None = None
    """The column of the impedance's imaginary part."""
    magnitude: str | None = None
    """The column of the impedance's magnitude."""
    phase: str | None = None
    """The column of the impedance's phase."""


class Units(Settings):
    """Units that take the place of those in a file's header."""

    time: str | None = None
    """Unit of the time column: s, ms, min, h or d."""
    current: str | None = None
    """Unit of current: A, mA or uA."""
    voltage: str | None = None
    """Unit of voltage: V or mV."""
    temperature: str | None = None
    """Unit of temperature: C, K or F."""
    frequency: str | None = None
    """Unit of frequency: Hz, kHz, mHz or rad/s."""
    impedance: str | None = None
    """Unit of impedance: ohm, mohm or uohm."""
    phase: str | None = None
    """Unit of phase: deg or rad."""

    @model_validator(mode="after")
    def _known(self) -> Self:
        for quantity, unit in self:
            if unit is not None and factor(quantity, unit) is None:
                hint = type(self).model_fields[quantity].description
                raise ValueError(f"{quantity}={unit} is not known. {hint}")
        return self

    def of(self, role: str) -> str | None:
        return getattr(self, QUANTITY.get(role, ""), None)


class ReadSettings(Settings):
    """How to read recorded files. Whatever is left out is found from each file."""

    sample_period_s: float | None = Field(default=None, gt=0)
    """Time between rows, for a file that has no time column."""
    columns: Columns = Columns()
    units: Units = Units()
    current_sign: Literal["charge_positive", "discharge_positive"] | None = None
    """Which direction the file's positive current has."""
    imag_sign: Literal["capacitive_negative", "capacitive_positive"] | None = None
    """The sign of a capacitive imaginary part (or phase) in the file's numbers."""
    encoding: str | None = None
    """The encoding of text files without a byte-order mark, such as cp1252 or cp949."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, where 1,234 could be read two ways."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, where 01/02/2024 could be read two ways."""
    sheet: str | None = None
    """The one sheet of a workbook to read."""
    id_pattern: str | None = None
    """A regular expression whose group takes a module's id from a file's path within the lot."""

    @field_validator("id_pattern")
    @classmethod
    def _valid_pattern(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except (re.error, OverflowError) as error:
            raise ValueError(f"'{pattern}' is not a regular expression ({error}).") from None
        return pattern or None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                b"    ".decode(name, errors="ignore")
        except (LookupError, ValueError):
            raise ValueError(f"'{name}' is not a text encoding. Try utf-8, cp1252 or cp949.") from None
        return name and codecs.lookup(name).name
