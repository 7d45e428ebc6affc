"""A `grade` run's raw measurements as the input of other commands: the whole run, or one module's folder."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from battgrade.errors import InputError
from battgrade.records import Spectrum, Trace
from battgrade.store.lot import has_lot, read_lot
from battgrade.store.modules import ModuleFolder


def run_of(path: Path) -> Path | None:
    """The run that `path` is, or in whose `raw/` it is a module's folder."""
    if has_lot(path):
        return path
    above = path.resolve().parent
    return above.parent if path.is_dir() and above.name == "raw" and has_lot(above.parent) else None


def stored_spectra(path: Path) -> dict[str, Spectrum]:
    """By `module:measurement`."""
    spectra = {
        f"{folder.module_id}:{each.name}": folder.spectrum(each.name)
        for folder in _folders(path)
        for each in folder.record().measurements
        if each.has_spectrum
    }
    if not spectra:
        raise InputError(f"{path}: this run holds no spectrum.")
    return spectra


def stored_traces(path: Path) -> dict[str, Trace]:
    """One module's traces by name. Those that followed one another on a bench are one, so that SOC can be counted."""
    folders = _folders(path)
    if len(folders) > 1:
        raise InputError(
            f"{path}: holds {len(folders)} modules. Give one of them, as in input={folders[0].path}"
        )
    records = [(folder, folder.record()) for folder in folders]
    parts = [
        (each, folder.trace(each.name))
        for folder, record in records
        for each in record.measurements
        if each.has_trace
    ]
    if not parts:
        raise InputError(f"{path}: holds no log of current and voltage.")
    record = records[0][1]
    if record.faults or record.of_kind("recorded"):
        return {each.source or each.name: trace for each, trace in parts}
    shifted, start_s = [], 0.0
    for each, trace in parts:
        shifted.append(replace(trace, time_s=trace.time_s + start_s, step=None))
        start_s += each.bench_s
    return {record.module_id: Trace.concat(shifted)}


def _folders(path: Path) -> list[ModuleFolder]:
    run = run_of(path)
    assert run is not None
    folders = (ModuleFolder(run, module_id) for module_id in read_lot(run).module_ids)
    return [
        each for each in folders if each.exists() and (run == path or each.path.name == path.resolve().name)
    ]
