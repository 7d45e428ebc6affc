"""A module's short test as a row of a reference set."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from battgrade.cycling.log import Log
from battgrade.grading.evidence import Evidence
from battgrade.grading.settings import GradeSettings
from battgrade.readers.reference import IDS, ReferenceSet
from battgrade.records import Spectrum

_EARLY_S = 1.0


@dataclass(frozen=True, eq=False)
class ShortTestRow:
    row: dict[str, Any]
    spectrum: Spectrum | None
    doubt: str | None


def short_test(evidence: Evidence) -> ShortTestRow | None:
    """Only what is known before a capacity test, so that estimates never lean on one."""
    record = evidence.record
    row: dict[str, Any] = {"measurement_id": record.module_id, "module_id": record.module_id}
    if (measurement := record.find("short")) is not None:
        arrival = evidence.arrival
        row |= {"temperature_c": arrival.temperature_c, "ocv_v": arrival.ocv_v}
        row |= dict(_pulse_features(evidence.log(measurement)))
    elif record.of_kind("recorded") and evidence.swept:
        measurement, entry = evidence.swept[0], record.entry
        row |= {"temperature_c": entry.temperature_c, "ocv_v": entry.ocv_v or evidence.sweep_voltage_v}
        row |= {"x_manifest_ohm": entry.resistance_ohm}
    else:
        return None
    spectrum = evidence.spectrum(measurement) if measurement.has_spectrum else None
    return ShortTestRow(
        {name: value for name, value in row.items() if value is not None}, spectrum, measurement.doubt
    )


def reference_set(
    rows: Sequence[Mapping[str, Any]],
    spectra: Mapping[str, Spectrum],
    settings: GradeSettings,
    recorded: bool,
) -> ReferenceSet:
    names = dict.fromkeys(name for row in rows for name in row)
    schema = {name: pl.String if name in IDS else pl.Float64 for name in [*IDS, *names]}
    test = settings.protocol.short_test
    protocol = None if recorded or test is None else test.model_dump(mode="json")
    return ReferenceSet(pl.DataFrame(list(rows), schema=schema), dict(spectra), settings.module, protocol)


def _pulse_features(log: Log) -> Iterator[tuple[str, float]]:
    """Each pulse's voltage change over its current: early, at its end, and early and late in its rest."""
    trace, steps, counts = log.trace, log.steps, {"charge": 0, "discharge": 0}
    for before, pulse, after in zip(steps, steps[1:], steps[2:], strict=False):
        if (before.kind, after.kind) != ("rest", "rest") or pulse.kind == "rest":
            continue
        counts[pulse.kind] += 1
        name, current_a = f"x_{pulse.kind}{counts[pulse.kind]}", float(np.median(trace.current_a[pulse.rows]))
        rested = slice(max(before.rows.start, before.rows.stop - 5), before.rows.stop)
        ohms = (trace.voltage_v - trace.voltage_v[rested].mean()) / current_a
        for step, part in ((pulse, ""), (after, "_rest")):
            times_s = trace.time_s[step.rows] - step.start_s
            yield f"{name}{part}_early_ohm", float(np.interp(_EARLY_S, times_s, ohms[step.rows]))
            yield f"{name}{part}_end_ohm", float(ohms[step.rows.stop - 1])
        if trace.cell_v is not None and trace.cell_v.shape[1] > 1 and sum(counts.values()) == 1:
            # A weak cell hides in the string's sum, and shows in its own share of it.
            change_v = np.abs(trace.cell_v[pulse.rows.stop - 1] - trace.cell_v[rested].mean(axis=0))
            yield "x_highest_cell_ratio", float(change_v.max() / change_v.mean())
