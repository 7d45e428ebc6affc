"""The base of what a calibration stores: frozen records whose arrays are plain lists in JSON."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from battgrade.records import Floats

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def _array(kind: type) -> PlainValidator:
    def convert(values: Any) -> NDArray[Any]:
        # One memory order, so that sums round alike before and after a save.
        array: NDArray[Any] = np.array(values, dtype=kind, order="C")
        if not np.isfinite(array).all():
            raise ValueError("a number is missing")
        array.flags.writeable = False
        return array

    return PlainValidator(convert)


_AS_LIST = PlainSerializer(np.ndarray.tolist, return_type=list)
StoredFloats = Annotated[Floats, _array(np.float64), _AS_LIST]
StoredIntegers = Annotated[Integers, _array(np.int64), _AS_LIST]


class Part(BaseModel):
    """Never changed once made, so threads can share it. Its field names are the file format."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


def module_weights(modules: Integers) -> Floats:
    """A weight per row, such that each module's rows add up to one."""
    return 1.0 / np.bincount(modules)[modules]


def module_folds(modules: Integers, count: int, rng: np.random.Generator) -> Integers:
    """A fold number per row. A module's rows share a fold."""
    distinct, index = np.unique(modules, return_inverse=True)
    return (rng.permutation(len(distinct)) % count)[index]


def distances(rows: Floats, others: Floats) -> Floats:
    """The Euclidean distance from each of `rows` to each of `others`."""
    squares = (rows**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * rows @ others.T
    return np.sqrt(np.maximum(squares, 0))
