"""One issue of papers: by whom and when, and what of a module's row a buyer is told."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable
from datetime import datetime
from importlib.metadata import version
from typing import Any

from battgrade.readers.manifest.history import COLUMNS
from battgrade.report.certificates.settings import PapersSettings, image_url
from battgrade.report.lot.folder import Row

RUN_WARNING = "The run that tested this module gave a warning. The issuer's report has it."
_QUOTED_CELLS = re.compile(r"(?<=[:;] )'.*' in column '.*'", re.DOTALL)


class Issue:
    def __init__(self, settings: PapersSettings) -> None:
        self.settings = settings
        self.at = datetime.now().astimezone().isoformat(timespec="seconds")
        self.software = f"battgrade {version('battgrade')}"
        self.logo = settings.logo and image_url(settings.logo)

    def identity(self, number: str) -> dict[str, Any]:
        """The keys that a record shares with its certificate's head."""
        issuer = self.settings.model_dump(include={"firm", "address", "operator"})
        return {"certificate_number": number, "issued_at": self.at, "issuer": issuer}

    def shown_columns(self, carried: Iterable[str]) -> dict[str, str]:
        """For each listed heading that the manifest has: its column in the `modules` table."""
        columns = [*carried, *COLUMNS]
        found = {name: _column_for(name, columns) for name in self.settings.manifest_columns}
        return {name: column for name, column in found.items() if column}

    def manifest(self, module: Row, shown: dict[str, str]) -> Row:
        return {name: module[column] for name, column in shown.items()}


def _column_for(name: str, columns: list[str]) -> str | None:
    """A heading that a result also has was stored with `manifest_` before it."""
    alike = (each for each in columns if each.casefold() in (name.casefold(), f"manifest_{name}".casefold()))
    return name if name in columns else next(alike, None)


def in_words(manifest: Row) -> str:
    said = {name: ("no", "yes")[cell] if isinstance(cell, bool) else cell for name, cell in manifest.items()}
    return " · ".join(f"{name}: {cell}" for name, cell in said.items() if cell not in (None, ""))


def number(prefix: str, *facts: Any) -> str:
    """A certificate's number. The same facts keep their number when they are printed again."""
    digits = hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest().upper()
    return f"{prefix}-{digits[:4]}-{digits[4:8]}-{digits[8:12]}"


def results_of(module: Row) -> list[Any]:
    """What a certificate's number stands for. Figures are rounded, since their last digits differ by machine."""
    figures = [
        module[name] and f"{module[name]:.6g}" for name in ("capacity_ah", "soh_pct", "resistance_ohm")
    ]
    return [
        *(module[name] for name in ("module_id", "tested_at", "status", "grade", "not_checked")),
        *figures,
    ]


def reason(module: Row, today: str) -> str:
    """The table's reason is for the tester: it quotes the manifest, and names files and keys."""
    if module["status"] == "graded":
        return _QUOTED_CELLS.sub("a finding at intake", module["reason"] or "")
    if module["status"] == "error":
        return "Its test was not completed."
    if module["recall"]:
        return "Held back: a recall may be open."
    if module["expires"] and module["expires"] < today:
        return "Held back: it is past its expiry date."
    return "Held back: it needs a further test or inspection."
