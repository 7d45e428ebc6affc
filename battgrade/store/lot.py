"""`lot.json`: which modules a `grade` run holds, where their measurements came from, and under what settings."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from battgrade.errors import InputError
from battgrade.store.files import read_versioned, replacing, write_json
from battgrade.store.modules import ModuleFolder

FORMAT_VERSION = 1
LOT_FILE = "lot.json"


class Skipped(BaseModel):
    file: str
    reason: str


class LotRecord(BaseModel):
    format_version: int = FORMAT_VERSION
    source: str
    """simulated, files, nidaq or scpi."""
    measured_with: dict[str, Any]
    """The part of the config that decided the measurements. A run goes on only while it is the same."""
    error_pct: float | None = None
    """The 90 % bound on a capacity that the bench measured: the current's gain, and the test's allowance."""
    module_ids: list[str] = []
    connected: dict[str, str | None] = {}
    """By channel: the module last put on it, or None once it was seen empty."""
    skipped: list[Skipped] = []
    notes: list[str] = []

    def save(self, run: Path) -> None:
        write_json(run / LOT_FILE, self.model_dump(mode="json"), durable=True)


def has_lot(run: Path) -> bool:
    return (run / LOT_FILE).is_file()


def read_lot(run: Path) -> LotRecord:
    try:
        return LotRecord.model_validate(read_versioned(run / LOT_FILE, FORMAT_VERSION))
    except ValidationError as error:
        raise InputError(f"{run / LOT_FILE}: damaged ({error.errors()[0]['msg']}).") from None


def copy_module(source_run: Path, run: Path, module_id: str) -> None:
    """Share a module's raw files with another run. Hard links are safe, as files are replaced and never edited."""
    source, target = ModuleFolder(source_run, module_id).path, ModuleFolder(run, module_id).path
    for file in source.iterdir() if source.is_dir() else ():
        if file.is_file() and not file.name.startswith("."):
            with replacing(target / file.name) as scratch:
                (target / file.name).unlink(missing_ok=True)  # renaming one link over another does nothing
                try:
                    os.link(file, scratch)
                except OSError:
                    shutil.copyfile(file, scratch)


def copy_truth(source_run: Path, run: Path) -> None:
    """A simulated lot's `truth` table goes with its measurements, unread."""
    for file in source_run.glob("truth.*"):
        with replacing(run / file.name) as scratch:
            shutil.copyfile(file, scratch)
