"""An earlier run's resting voltages, as the first of the two that show self-discharge."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path

import polars as pl

from battgrade.errors import InputError
from battgrade.store.modules import Entry
from battgrade.store.tables import read_parquet

# A voltage that was still relaxing would pass for a leak. Over a few days this much is within any limit.
_WIDEST_INTERVAL_V = 0.01


def earlier_readings(run: Path) -> dict[str, tuple[float, datetime]]:
    """By module: the voltage at which it left that run, where it was known well enough, and when."""
    path = run / "modules.parquet"
    if not path.is_file():
        raise InputError(f"batch.earlier_run={run}: this is not a finished `grade` run.")
    table = read_parquet(path).filter(pl.col("ocv_high_v") - pl.col("ocv_low_v") <= _WIDEST_INTERVAL_V)
    rows = table["module_id", "ocv_v", "tested_at"].drop_nulls().rows()
    return {module_id: (volts, datetime.fromisoformat(when)) for module_id, volts, when in rows}


def with_earlier(entry: Entry, reading: tuple[float, datetime] | None) -> Entry:
    """The manifest's own earlier voltage comes first."""
    if reading is None or entry.earlier_ocv_v is not None:
        return entry
    return entry.model_copy(
        update={"earlier_ocv_v": reading[0], "earlier_ocv_date": reading[1], "rest_days": None}
    )
