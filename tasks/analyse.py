"""Reading, analysis and reporting as Prefect tasks. They work on the run folder, and can be run again."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from battgrade.eis.circuit import CircuitSettings
from battgrade.grading.settings import Grader
from battgrade.pipeline import analysis as chunk
from battgrade.pipeline import gathering as recorded
from battgrade.pipeline.results import Results, write_results
from battgrade.readers.lot.scan import LotModule
from battgrade.readers.settings import ReadSettings
from battgrade.report.lot.page import write_report
from battgrade.store.lot import LotRecord
from battgrade.store.modules import Entry


def _may_pass(task: Any, task_run: Any, state: State) -> bool:
    """A network drive or a virus scanner can hold a file for a moment. Nothing else differs the second time."""
    return isinstance(state.data, OSError)


_analysis = task(
    task_run_name="{title}",
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=2,
    retry_delay_seconds=1,
    retry_condition_fn=_may_pass,
)


@_analysis
def read_files(
    title: str,
    run: Path,
    modules: Sequence[tuple[int, LotModule, Entry]],
    reading: ReadSettings,
    grader: Grader,
) -> dict[str, str]:
    """Store some modules' recorded files, and return the files' hashes."""
    hashes: dict[str, str] = {}
    for place, module, entry in modules:
        hashes |= recorded.import_files(run, module, entry, place, reading, grader)
    return hashes


@_analysis
def take_over(
    title: str, source_run: Path, run: Path, modules: Sequence[tuple[int, str]], grader: Grader
) -> None:
    """Share some modules' measurements from an earlier run."""
    for place, module_id in modules:
        recorded.import_measured(source_run, run, module_id, place, grader)


@_analysis
def analyse(
    title: str,
    run: Path,
    modules: Sequence[str],
    grader: Grader,
    circuit: CircuitSettings,
    error_pct: float | None,
) -> chunk.Chunk:
    """Capacity, circuit fits, SOC and SOH of some modules."""
    return chunk.analyse(run, modules, grader, circuit, error_pct)


@_analysis
def grade_and_bin(
    title: str,
    run: Path,
    lot: LotRecord,
    chunks: Sequence[chunk.Chunk],
    grader: Grader,
    warnings: Sequence[str],
) -> Results:
    """Grades, packs and the tables."""
    return write_results(run, lot, chunks, grader, warnings)


@_analysis
def report(title: str, run: Path) -> None:
    """The report, the certificates and the workbook."""
    write_report(run)
