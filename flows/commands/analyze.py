"""`battgrade analyze`: capacity, pulses and rests in cycler files, and the cell model that they give."""

from __future__ import annotations

from pathlib import Path

from pydantic import Field

from battgrade.cycling.analysis import analyse, no_step_note
from battgrade.cycling.log import Log, check_log
from battgrade.cycling.model import MODEL_FILE, ModelSettings
from battgrade.cycling.pulse_fit import PulseSettings
from battgrade.cycling.rests import RestSettings
from battgrade.errors import InputError
from battgrade.flows.output import CommandConfig, open_output, say, warn
from battgrade.readers.folders import find_files
from battgrade.readers.measurement import NotAMeasurement, read
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType
from battgrade.report.cycling import write_analysis_plots
from battgrade.store.tables import write_table

_MOST_LINES = 8


class Config(CommandConfig):
    input: Path
    """A cycler file, or a folder of them. For model.yaml, the tests of one cell or module."""
    module: ModuleType
    pulse: PulseSettings = PulseSettings()
    rest: RestSettings = RestSettings()
    model: ModelSettings = ModelSettings()
    confidence_pct: float = Field(default=90.0, gt=0, lt=100)
    """The chance that an OCV's interval holds the true value."""
    instrument: ReadSettings = ReadSettings()


def run(config: Config) -> int:
    files, logs, notes = find_files(config.input), [], []
    failed: list[InputError] = []
    skipped: dict[str, InputError] = {}
    for path in files:
        name = path.relative_to(config.input).as_posix() if config.input.is_dir() else path.name
        try:
            log, own = _read_log(path, name, config)
        except NotAMeasurement as error:
            skipped[name] = error
        except InputError as error:
            failed.append(error)
        else:
            logs.append(log)
            notes += [f"{name}: {note}" for note in own]
    if not logs:
        raise _nothing_usable(config.input, failed or list(skipped.values()))
    analysis = analyse(logs, config.pulse, config.model)
    out = open_output(
        "analyze", config, [config.input, *files], writes=(*analysis.tables, "model", "analysis")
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


def _read_log(path: Path, name: str, config: Config) -> tuple[Log, list[str]]:
    reading = read(path, config.instrument, config.module)
    if reading.trace is None:
        raise NotAMeasurement(f"{path}: holds impedance spectra, not a cycler log. Use `battgrade fit`.")
    log = Log(reading.trace, config.module, name, config.rest, config.confidence_pct)
    return log, [*reading.notes, *check_log(log), *filter(None, [no_step_note(log)])]


def _nothing_usable(path: Path, errors: list[InputError]) -> InputError:
    if len(errors) == 1:
        return errors[0]
    return InputError(f"{path}: no file is a usable cycler log. The first of {len(errors)}: {errors[0]}")


def _tell(summary: str, notes: list[str], skipped: list[str], failed: list[InputError]) -> None:
    say("\n".join([summary, *notes[:_MOST_LINES]]))
    if len(notes) > _MOST_LINES:
        say(f"{len(notes) - _MOST_LINES} more notes are in analysis.html.")
    if skipped:
        more = f" and {len(skipped) - 3} more" if len(skipped) > 3 else ""
        say(f"Skipped, as not cycler logs: {', '.join(skipped[:3])}{more}.")
    for error in failed:
        warn(str(error))
