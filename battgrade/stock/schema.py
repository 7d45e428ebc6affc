"""The ledger's tables. Rows of `runs`, `results` and `events` are only ever added."""

from __future__ import annotations

import polars as pl
from sqlalchemy import JSON, Boolean, Column, Double, ForeignKey, Index, Integer, MetaData, Table, Text

FORMAT_VERSION = 1
AVAILABLE, HELD, BUILT, SOLD, SCRAPPED = STATES = ("available", "held", "built", "sold", "scrapped")

metadata = MetaData()
_KINDS = {pl.String: Text, pl.Float64: Double, pl.Boolean: Boolean}


def _schema(text: str, numbers: str, flags: str = "") -> pl.Schema:
    kinds = ((text, pl.String), (numbers, pl.Float64), (flags, pl.Boolean))
    return pl.Schema({name: kind for names, kind in kinds for name in names.split()})


def _columns(schema: pl.Schema) -> list[Column]:
    return [Column(name, _KINDS[type(kind)]) for name, kind in schema.items() if name != "module_id"]


STANDING = _schema(
    """module_id state grade tested_at run pack_serial reason module_type ratings donor manufactured expires
    soh_source resistance_source notes ranking status""",
    """capacity_ah counted_ah soh_pct soc_pct resistance_ohm ocv_v v_min self_discharge_mv_per_day
    remaining_cycles""",
    "recall simulated",
)
EVENTS = _schema("module_id at event state grade run pack_serial cause", "capacity_ah")

header = Table("battgrade_ledger", metadata, Column("format_version", Integer, nullable=False))
runs = Table(
    "battgrade_runs",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("digest", Text, nullable=False, unique=True),
    Column("facts", JSON, nullable=False),
)
results = Table(
    "battgrade_results",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("module_id", Text, nullable=False, index=True),
    Column("run_id", ForeignKey(runs.c.id), nullable=False),
    Column(
        "figures", JSON, nullable=False
    ),  # the whole row of the run's `modules` table, but for empty cells
    Column("evidence", JSON, nullable=False),
)
grade_tables = Table(
    "battgrade_grade_tables",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("grading", JSON, nullable=False),
)
events = Table(
    "battgrade_events",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("module_id", Text, nullable=False, index=True),
    *_columns(EVENTS),
)
modules = Table(  # each module as it stands now
    "battgrade_modules",
    metadata,
    Column("module_id", Text, primary_key=True),
    *_columns(STANDING),
    Column("marks", JSON, nullable=False),
    Index("battgrade_by_expiry", "state", "expires"),
    Index("battgrade_by_pack", "pack_serial"),
)
packs = Table(
    "battgrade_packs",
    metadata,
    Column("serial", Text, primary_key=True),
    Column("plan", Text, nullable=False, index=True),
    Column("pack", Integer, nullable=False),
    Column("built_at", Text, nullable=False),
    Column("dismantled_at", Text),
    Column("contents", JSON, nullable=False),  # as it was built, so that its papers can be written again
)
