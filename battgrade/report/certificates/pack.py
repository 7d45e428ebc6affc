"""The papers of built packs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import polars as pl

from battgrade.records import ModuleType
from battgrade.report.certificates.settings import PapersSettings
from battgrade.store.files import safe_name, write_json

__all__ = ["BuiltPack", "PapersSettings", "write_pack_papers"]


@dataclass(frozen=True, eq=False)
class BuiltPack:
    serial: str
    built_at: datetime | str
    """A time, or its ISO 8601 text."""
    series: int
    parallel: int
    module_type: ModuleType
    simulated: bool
    modules: pl.DataFrame
    """Whole rows of the `modules` table, of any release, with `group`."""


def write_pack_papers(folder: Path, packs: Sequence[BuiltPack], settings: PapersSettings) -> None:
    """Write each pack's record into `records/`."""
    for pack in packs:
        record = {"pack_serial": pack.serial, "modules": pack.modules["module_id", "group"].to_dicts()}
        write_json(folder / "records" / f"{safe_name(pack.serial)}.json", record)
