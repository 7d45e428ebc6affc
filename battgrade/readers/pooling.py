"""Several reference sets as one, so that a calibration grows with a shop's work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import polars as pl

from battgrade.errors import InputError
from battgrade.readers.reference import ReferenceSet, difference


def pool(sets: Sequence[ReferenceSet]) -> ReferenceSet:
    """A `module_id` in two sets is one module. Each `measurement_id` gets its set's number in front."""
    if len(sets) == 1:
        return sets[0]
    _require_alike(sets)
    tables = [
        each.measurements.with_columns(measurement_id=f"{number}:" + pl.col("measurement_id"))
        for number, each in enumerate(sets, 1)
    ]
    table = pl.concat(tables, how="diagonal_relaxed")

    def by_id(part: str) -> dict[str, Any]:
        parts = enumerate((getattr(each, part) for each in sets), 1)
        return {f"{number}:{name}": value for number, own in parts for name, value in own.items()}

    shared = (
        pl.concat([each["module_id"].unique() for each in tables]).value_counts().filter(pl.col("count") > 1)
    )
    pooled = (
        f"{len(sets)} inputs pooled. {len(shared)} module ids are in several, and count as one module each."
    )
    return ReferenceSet(
        table,
        by_id("spectra"),
        next((each.module for each in sets if each.module), None),
        next((each.protocol for each in sets if each.protocol), None),
        tuple(file for each in sets for file in each.files),
        (*(note for each in sets for note in each.notes), pooled),
        by_id("traces"),
    )


def _require_alike(sets: Sequence[ReferenceSet]) -> None:
    for place, later in enumerate(sets):
        for earlier in sets[:place]:
            if later.files[0].resolve() == earlier.files[0].resolve():
                raise InputError(f"input: {later.files[0]} is given twice. Give it once.")
            if found := difference(earlier.module, earlier.protocol, later):
                raise InputError(
                    f"{later.files[0]} cannot be pooled with {earlier.files[0]}: {found}. Calibrate each alone."
                )
