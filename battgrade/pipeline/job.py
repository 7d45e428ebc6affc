"""Where a lot's measurements come from. All that can be refused is refused here, before Prefect starts."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from battgrade.bench.channel import Channel
from battgrade.bench.safety.limits import require_safe, unguarded
from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.bench.simulator.lot import make_module, module_ids
from battgrade.errors import ConfigError, InputError
from battgrade.estimators.soh.calibration import calibration_file
from battgrade.grading.previous_run import earlier_readings, earlier_warnings, with_earlier
from battgrade.grading.settings import Grader, GradeSettings
from battgrade.pipeline.config import DEMO_SIZE, FilesSettings, GradeConfig
from battgrade.pipeline.gathering import entry_of, list_files
from battgrade.readers.lot.scan import LotModule, scan_lot
from battgrade.readers.manifest.table import read_manifest
from battgrade.store.files import sha256
from battgrade.store.lot import LotRecord, has_lot, read_lot
from battgrade.store.modules import Entry, ModuleFolder
from battgrade.store.run import is_run, read_config

# Keys that may change while a run goes on, since they do not change what is measured.
_FREE_KEYS = {"speed", "faults", "supply", "load", "visa_library", "timeout_s", "block_s", "watchdog_s"}
_FREE_KEYS |= {"supply_link", "load_link", "diode_drop_v", "unique_serials"}
_RATINGS = {"rated_ah", "v_min", "v_max", "series"}
_MOST_DIFFERENCES_SHOWN = 4


@dataclass
class Job:
    """A checked `grade` command. It has `files`, a `source_run` or `channels`."""

    config: GradeConfig
    grader: Grader
    lot: LotRecord
    inputs: list[Path] = field(default_factory=list)
    files: list[LotModule] = field(default_factory=list)
    source_run: Path | None = None
    channels: list[Channel] = field(default_factory=list)
    entries: dict[str, Entry] = field(default_factory=dict)
    assigned: dict[str, str | None] = field(default_factory=dict)
    """A bench's manifest: each module with its channel, where it gives one."""
    earlier: dict[str, tuple[float, datetime]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def entry(self, module_id: str) -> Entry:
        return with_earlier(self.entries.get(module_id, Entry()), self.earlier.get(module_id))

    @property
    def resources(self) -> list[str]:
        """The real devices that the run needs to itself."""
        instrument = self.config.instrument
        if isinstance(instrument, FilesSettings | SimulatedSettings):
            return []
        return [name for channel in self.channels for name in instrument.resources(channel.name)]


def prepare(config: GradeConfig, earlier_variants: Sequence[GradeConfig] = ()) -> Job:
    """In a sweep, a variant takes the measurements of an earlier one where it would measure the same."""
    if config.analysis.engine == "dask" and find_spec("prefect_dask") is None:
        raise ConfigError(
            'analysis.engine=dask needs an extra. Install it from the checkout: pip install ".[dask]"'
        )
    grader = Grader.load(
        GradeSettings.model_construct(**{key: getattr(config, key) for key in GradeSettings.model_fields})
    )
    job = Job(config, grader, LotRecord(source=config.instrument.driver, measured_with=measured_with(config)))
    job.inputs += [path for path in (config.input, config.life.fleet) if path]
    job.inputs += [calibration_file(config.calibration)] if config.calibration else []
    if config.batch.earlier_run:
        job.earlier = earlier_readings(config.batch.earlier_run)
        job.warnings += earlier_warnings(config.batch.earlier_run)
    if (measured := _same_measurements(config, earlier_variants)) is not None:
        _prepare_run(job, measured)
    elif config.input is None:
        _prepare_bench(job)
    elif has_lot(config.input):
        _prepare_run(job, config.input)
        job.warnings += _other_grade_table(config, config.input)
    else:
        _prepare_files(job, config.input)
    if has_lot(config.out):
        _go_on(job, read_lot(config.out))
    if unknown := [name for name in config.batch.retest if name not in job.lot.module_ids or config.input]:
        raise ConfigError(f"batch.retest: {unknown[0]} is not a module on this run's bench.")
    return job


def measured_with(config: GradeConfig) -> dict[str, Any]:
    """The part of a config that decides what is measured."""
    if config.input is not None:
        return {"input": str(config.input.resolve())}
    simulated = isinstance(config.instrument, SimulatedSettings)
    part: dict[str, Any] = config.model_dump(mode="json", include={"instrument", "protocol"})
    part["module"] = config.module.model_dump(
        mode="json", include=_RATINGS | ({"ocv"} if simulated else set())
    )
    if simulated:
        part |= {"seed": config.seed, "batch": {"size": config.batch.size or DEMO_SIZE}}
    if config.protocol.staged:
        part["calibration"] = (
            sha256(calibration_file(config.calibration))[:12] if config.calibration else None
        )
    if config.staging:
        part |= {"seed": config.seed, "grading": config.grading.model_dump(mode="json")}
    return part


def differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    """A key that only one side has comes from another release, or is a channel that was added."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in (name for name in old if name in new and name not in _FREE_KEYS):
            yield from differences(old[name], new[name], f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key} was {old}, and is now {new}"


def set_aside(run: Path, module_id: str) -> None:
    """Move a module's measurements to `retested/`, so that it starts over and nothing is lost."""
    folder = ModuleFolder(run, module_id).path
    if folder.exists():
        (run / "retested").mkdir(exist_ok=True)
        shutil.move(folder, run / "retested" / f"{folder.name}_{datetime.now():%Y-%m-%d_%H-%M-%S-%f}")


def _same_measurements(config: GradeConfig, earlier_variants: Sequence[GradeConfig]) -> Path | None:
    for other in earlier_variants if config.input is None else ():
        same = other.input is None and not any(differences(measured_with(other), measured_with(config)))
        if same and other.batch.manifest == config.batch.manifest and has_lot(other.out):
            return other.out
    return None


def _prepare_files(job: Job, folder: Path) -> None:
    assert isinstance(job.config.instrument, FilesSettings)
    found = scan_lot(folder, job.config.instrument, job.config.batch.manifest)
    job.files = found.modules
    job.entries = {module.module_id: entry_of(module.entry) for module in found.modules}
    job.inputs += found.tables
    list_files(job.lot, found)


def _prepare_run(job: Job, run: Path) -> None:
    if job.config.input and (job.config.batch.manifest or job.config.batch.earlier_run):
        raise ConfigError(
            "batch.manifest and batch.earlier_run do not apply to a finished run, which has its own."
        )
    job.source_run = run
    job.lot = read_lot(run).model_copy(update={"measured_with": job.lot.measured_with, "connected": {}})


def _other_grade_table(config: GradeConfig, run: Path) -> list[str]:
    """A run does not bring its grade table, and grades that move for that reason must not pass unnoticed."""
    old = (read_config(run) if is_run(run) else {}).get("grading")
    new = config.grading.model_dump(mode="json")
    if not isinstance(old, dict):
        return []
    changed = list(differences(old, new, "grading"))
    if set(names := old.get("grades") or ()) != set(new["grades"]):
        changed.insert(0, f"the grades were {', '.join(map(str, names))}")
    shown = "; ".join(changed[:_MOST_DIFFERENCES_SHOWN])
    return [f"{run} was graded with another grade table: {shown}."] if changed else []


def _prepare_bench(job: Job) -> None:
    config, instrument = job.config, job.config.instrument
    assert not isinstance(instrument, FilesSettings)
    listed = read_manifest(config.batch.manifest) if config.batch.manifest else []
    job.inputs += [config.batch.manifest] if config.batch.manifest else []
    job.entries = {entry.module_id: entry_of(entry) for entry in listed}
    if isinstance(instrument, SimulatedSettings):
        job.channels = list(instrument.make_channels(config.module, config.seed))
        _deal_simulated(job, instrument)
    else:
        if not config.dry_run:
            instrument.require_backend()
        job.channels = instrument.make_channels(config.module)
        job.assigned = {entry.module_id: entry.channel for entry in listed}
        job.lot.module_ids = list(job.assigned)
    names = [channel.name for channel in job.channels]
    if stray := next((pair for pair in job.assigned.items() if pair[1] not in (None, *names)), None):
        raise InputError(
            f"{config.batch.manifest}: {stray[0]} is on channel {stray[1]}, and the bench has {', '.join(names)}."
        )
    for channel in job.channels:
        require_safe(channel.name, channel.abilities, config.module, config.protocol, config.limits)
        job.warnings += unguarded(channel.name, channel.abilities, config.module, config.protocol)
    if not isinstance(instrument, SimulatedSettings) and config.protocol.all_excitations:
        job.warnings += [
            f"Channel {name} sweeps with no watchdog. A supervisor process switches it off if this run dies, but "
            "after a crash of the whole computer its current would stay on."
            for name, wiring in instrument.wirings.items()
            if wiring.source and wiring.watchdog == "none"
        ]
    allowance_pct = config.protocol.capacity.allowance_pct if config.protocol.capacity else 0.0
    job.lot.error_pct = allowance_pct + max(channel.abilities.gain_error_pct for channel in job.channels)


def _deal_simulated(job: Job, instrument: SimulatedSettings) -> None:
    """The simulator's own manifest, under whatever the user's says of the same ids."""
    config = job.config
    ids = job.lot.module_ids = module_ids(config.batch.size or DEMO_SIZE)
    if stray := [
        name for name in (*job.entries, *(fault.module for fault in instrument.faults)) if name not in ids
    ]:
        raise ConfigError(f"{stray[0]} is not in the simulated lot, whose ids are {ids[0]} to {ids[-1]}.")
    for index, module_id in enumerate(ids):
        given = job.entries.get(module_id, Entry()).model_dump(exclude_none=True)
        own = make_module(config.module, instrument.lot, config.seed, index).entry
        job.entries[module_id] = own.model_copy(update=given)


def _go_on(job: Job, stored: LotRecord) -> None:
    """The output folder already holds a lot, which must be this one."""
    old, new = stored.measured_with, job.lot.measured_with
    if ("input" in old) != ("input" in new):
        changed = [f"it came from {old.get('input') or f'instrument={stored.source}'}"]
    else:
        changed = list(differences(old, new))
    if changed:
        raise ConfigError(
            f"out={job.config.out} holds measurements taken otherwise: {'; '.join(changed[:_MOST_DIFFERENCES_SHOWN])}. "
            "Restore that to go on, or choose another folder."
        )
    if job.channels:
        job.lot.module_ids = list(dict.fromkeys([*stored.module_ids, *job.lot.module_ids]))
        job.lot.connected = stored.connected
