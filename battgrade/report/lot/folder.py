"""A graded lot as its run folder holds it: all that the report, certificates and records are made from."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from battgrade.grading.table import REJECT, GradeTable
from battgrade.readers.manifest import history
from battgrade.records import Floats, ModuleType
from battgrade.store.files import read_versioned
from battgrade.store.run import read_run
from battgrade.store.tables import read_parquet

Row = dict[str, Any]

_NEWEST_SUMMARY = 1
_FINITE = pl.selectors.float().replace([np.inf, -np.inf, np.nan], None)
_SOURCES = {
    "simulated": "Simulated bench",
    "files": "Recorded files",
    "nidaq": "NI-DAQ bench",
    "scpi": "SCPI bench",
    "own": "Bench with its own driver",
}
# From the best grade to the worst. Each carries white text, and none is the red of a reject.
_GRADE_COLOURS = ("#1c8455", "#1f6fb2", "#b36b00", "#0e7f8a", "#6f7d1c", "#8a5a3c", "#a2478f", "#44559e")


@dataclass(frozen=True)
class Outcome:
    """What became of a module: a grade, a reject, or no grade yet."""

    status: str
    grade: str | None
    name: str
    colour: str


def outcomes(grades: Sequence[str]) -> list[Outcome]:
    """Every outcome, from the best grade to a failed test."""
    return [
        *(Outcome("graded", g, g, _GRADE_COLOURS[i % len(_GRADE_COLOURS)]) for i, g in enumerate(grades)),
        Outcome("graded", REJECT, "Reject", "#b8323f"),
        Outcome("needs_test", None, "Needs test", "#7554a3"),
        Outcome("error", None, "Error", "#4a5563"),
    ]


def with_every_column(modules: pl.DataFrame) -> pl.DataFrame:
    """A `modules` table with every known column, whether or not its run filled it."""
    # This loads the estimators, which `bin` has no use for.
    from battgrade.grading.modules_table import MODULES, with_history

    stored = with_history(modules)
    known = {
        name: (pl.col(name) if name in stored.columns else pl.lit(None)).cast(kind, strict=False)
        for name, kind in MODULES.items()
    }
    return stored.with_columns(**known).with_columns(_FINITE)


def carried_columns(modules: pl.DataFrame) -> list[str]:
    """The manifest's own columns. One such as `donor` counts if no other column has its text."""
    from battgrade.grading.modules_table import MODULES

    own = [name for name in modules.columns if name not in MODULES]
    told = {history.meaning(name.removeprefix("manifest_")) for name in own}
    rest = (name for name in history.COLUMNS if name not in told and name in modules.columns)
    return [*own, *(name for name in rest if modules[name].count())]


class Points:
    """The rows of a long table by key, without a frame for each."""

    def __init__(self, path: Path, key: str, columns: Sequence[str | pl.Expr]) -> None:
        self._rows: dict[str, list[range]] = defaultdict(list)
        table = read_parquet(path) if path.is_file() else pl.DataFrame()
        if table.is_empty():
            return
        self._values = table.select(columns).cast(pl.Float64).to_numpy()
        start = 0
        for run in table[key].rle():
            self._rows[run["value"]].append(range(start, start + run["len"]))
            start += run["len"]

    def get(self, key: str, most: int | None = None) -> Floats | None:
        """At most `most` evenly spaced rows, the first and last among them."""
        if key not in self._rows:
            return None
        values = self._values[list(chain(*self._rows[key]))]
        if most is None or len(values) <= most:
            return values
        return values[np.linspace(0, len(values) - 1, most).round().astype(int)]


class Batch:
    """A finished `grade` folder. Each table is read when it is first asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = read_versioned(folder / "summary.json", _NEWEST_SUMMARY)
        self.run = read_run(folder)
        self.module = ModuleType.parse(self.summary["module"], "module.")
        self.grading = GradeTable.stored(self.summary["grading"], "grading.")
        self.outcomes = outcomes(self.grading.names)
        self.simulated = self.summary["source"] == "simulated"
        self.source = _SOURCES.get(self.summary["source"], self.summary["source"])
        # Recorded files were not taken under one of our protocols: only their staging is ours.
        ours = self.summary["source"] != "files" or self.summary["protocol"] != "full"
        self.protocol: str | None = self.summary["protocol"] if ours else None
        self.confidence = f"{self.summary['confidence_pct']:g} %"

    def table(self, name: str) -> pl.DataFrame:
        """A stored table, or one without rows where the run has none."""
        path = self.folder / f"{name}.parquet"
        if not path.is_file():
            return pl.DataFrame()
        return read_parquet(path).with_columns(_FINITE)

    @cached_property
    def modules(self) -> pl.DataFrame:
        return with_every_column(self.table("modules"))

    @cached_property
    def manifest_columns(self) -> list[str]:
        return carried_columns(self.modules)

    def rows(self) -> Iterator[Row]:
        return self.modules.iter_rows(named=True)

    def where(self, condition: pl.Expr) -> list[int]:
        """The row numbers of the modules that meet a condition."""
        return self.modules.select(condition.fill_null(False)).to_series().arg_true().to_list()

    def outcome(self, module: Row) -> Outcome:
        grade = module["grade"] if module["status"] == "graded" else None
        same = (o for o in self.outcomes if (o.status, o.grade) == (module["status"], grade))
        return next(same, self.outcomes[-1])

    def having(self, outcome: Outcome) -> pl.Expr:
        """The condition that a module had this outcome."""
        status = pl.col("status") == outcome.status
        return status if outcome.grade is None else status & (pl.col("grade") == outcome.grade)

    @cached_property
    def resistance_source(self) -> str | None:
        """The lot's kind of resistance. A run of an earlier version may have several, and then it is the commonest."""
        sources = self.modules["resistance_source"].drop_nulls()
        return Counter(sources).most_common(1)[0][0] if len(sources) else None

    def resistance_limit_ohm(self, grade: str) -> float | None:
        """The tighter of a grade's two resistance limits."""
        limits, reference = self.grading.grades[grade], self.summary.get("reference_resistance_ohm")
        relative = limits.max_resistance_ratio and reference and limits.max_resistance_ratio * reference
        return min((limit for limit in (limits.max_resistance_ohm, relative) if limit), default=None)

    @cached_property
    def places(self) -> dict[str, Row]:
        """Each placed module's `pack` and `group`."""
        layout = self.table("layout").iter_rows(named=True)
        return {row["module_id"]: {"pack": row["pack"], "group": row["group"]} for row in layout}

    @cached_property
    def unused(self) -> dict[str, str]:
        """Why a module is in no pack."""
        return {row["module_id"]: row["reason"] for row in self.table("unused").iter_rows(named=True)}

    @cached_property
    def fits(self) -> dict[str, list[Row]]:
        """Each module's fits, the valid ones first."""
        table = self.table("fits").select(~pl.selectors.ends_with("_stderr"))
        fits = defaultdict(list)
        for fit in sorted(table.iter_rows(named=True), key=lambda fit: not fit["valid"]):
            fits[fit["module_id"]].append(fit)
        return dict(fits)

    @cached_property
    def spectra(self) -> Points:
        columns = ("frequency_hz", "z_real_ohm", "z_imag_ohm", "fit_real_ohm", "fit_imag_ohm")
        return Points(self.folder / "fitted.parquet", "measurement_id", columns)

    @cached_property
    def cells(self) -> Points:
        """Rows of the cell's number, its room, what it had left, and 1 where it is at fault."""
        columns = ("cell", "room_ah", "left_ah", pl.col("fault").is_not_null())
        return Points(self.folder / "cells.parquet", "module_id", columns)

    @cached_property
    def discharges(self) -> Points:
        return Points(self.folder / "discharge_curves.parquet", "module_id", ("capacity_ah", "voltage_v"))
