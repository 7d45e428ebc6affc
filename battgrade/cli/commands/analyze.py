"""`battgrade analyze`: capacity, pulses and rests in cycler files, and the cell model that they give."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic import Field, model_validator

from battgrade.cycling.analysis import analyse
from battgrade.cycling.model.cell_model import MODEL_FILE, ModelSettings
from battgrade.cycling.pulses.fit import PulseSettings
from battgrade.cycling.rests import RestSettings
from battgrade.errors import InputError
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.readers.logs import read_logs
from battgrade.readers.runs import run_of
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType
from battgrade.report.cycling import write_analysis_plots
from battgrade.store.run import read_config
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn

_MOST_LINES = 8


class AnalyzeConfig(CommandConfig):
    input: Path
    """A cycler file, a folder of them, or a module's folder in a run. For model.yaml, one battery's tests."""
    module: ModuleType
    pulse: PulseSettings = PulseSettings()
    rest: RestSettings = RestSettings()
    model: ModelSettings = ModelSettings()
    confidence_pct: float = Field(default=90.0, gt=0, lt=100)
    """The chance that an OCV's interval holds the true value."""
    instrument: ReadSettings = ReadSettings()

    @model_validator(mode="before")
    @classmethod
    def _module_of_a_run(cls, values: Any) -> Any:
        run = run_of(Path(str(values["input"]))) if isinstance(values, dict) and values.get("input") else None
        return (
            values
            if run is None
            else values | {"module": read_config(run)["module"] | (values.get("module") or {})}
        )


def run(config: AnalyzeConfig) -> int:
    found = read_logs(config.input, config.module, config.instrument, config.rest, config.confidence_pct)
    failed, skipped, notes = found.failed, found.skipped, found.notes
    analysis = analyse(found.logs, config.pulse, config.model)
    out = open_output(
        "analyze", config, [config.input, *found.files], writes=(*analysis.tables, "model", "analysis")
    )
    for name, table in analysis.tables.items():
        write_table(out, name, table)
    if analysis.model is None:
        (out / MODEL_FILE).unlink(missing_ok=True)  # An earlier run's would pass for this one's.
    else:
        analysis.model.save(out / MODEL_FILE)
    write_analysis_plots(out / "analysis.html", analysis, [*map(str, [*failed, *skipped.values()]), *notes])
    _tell(analysis.summary(), notes, list(skipped), failed)
    return 1 if failed else 0


def _tell(summary: str, notes: list[str], skipped: list[str], failed: list[InputError]) -> None:
    say("\n".join([summary, *notes[:_MOST_LINES]]))
    if len(notes) > _MOST_LINES:
        say(f"{len(notes) - _MOST_LINES} more notes are in analysis.html.")
    if skipped:
        more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        say(f"Skipped, as not cycler logs: {', '.join(skipped[:3])}{more}.")
    for error in failed:
        warn(str(error))
