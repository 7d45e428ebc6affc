"""One module's stored measurements, read once and looked at in the same way whatever their source."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from battgrade.cycling.capacity import Discharge
from battgrade.cycling.log import Log
from battgrade.grading.intake import Arrival
from battgrade.records import ModuleType, Spectrum
from battgrade.store.modules import Kind, Measurement, ModuleFolder, ModuleRecord

_RECENT_CYCLES = 5  # as many as the published test repeats; older ones in a long log show a younger module


class Evidence:
    def __init__(
        self, run: Path, record: ModuleRecord, module: ModuleType, confidence_pct: float = 90.0
    ) -> None:
        self.record, self.module = record, module
        self._folder, self._confidence_pct = ModuleFolder(run, record.module_id), confidence_pct
        self._logs: dict[str, Log] = {}

    def log(self, measurement: Measurement) -> Log:
        if measurement.name not in self._logs:
            trace, name = self._folder.trace(measurement.name), measurement.source or measurement.name
            self._logs[measurement.name] = Log(trace, self.module, name, confidence_pct=self._confidence_pct)
        return self._logs[measurement.name]

    def logs(self, *kinds: Kind) -> list[Log]:
        return [self.log(measurement) for measurement in self.record.of_kind(*kinds) if measurement.has_trace]

    def spectrum(self, measurement: Measurement) -> Spectrum:
        return self._folder.spectrum(measurement.name)

    @cached_property
    def swept(self) -> list[Measurement]:
        """The sweeps that stand for the module. The one on arrival does only where there is no other."""
        later = [each for each in self.record.of_kind("level", "recorded") if each.has_spectrum]
        return later or [each for each in self.record.of_kind("short") if each.has_spectrum]

    def sweep_id(self, measurement: Measurement) -> str:
        module_id = self.record.module_id
        return module_id if len(self.swept) == 1 else f"{module_id}:{measurement.name}"

    @cached_property
    def arrival(self) -> Arrival:
        entry = self.record.entry
        for intake in self.record.of_kind("intake"):
            return Arrival.of(self.log(intake).trace, intake.finished)
        first = next((log for log in self.logs("recorded") if log.steps), None)
        rested = first is not None and first.steps[0].kind == "rest"
        logged = Arrival.of(first.trace[first.steps[0].rows][-20:]) if first and rested else Arrival()
        if entry.ocv_v is not None:
            # The cells' voltages were read at another time, so only their spread carries over.
            logged = replace(logged, ocv_v=entry.ocv_v, cell_v=())
        return replace(logged, temperature_c=entry.temperature_c or logged.temperature_c)

    @cached_property
    def discharges(self) -> list[tuple[Log, Discharge]]:
        return [(log, found) for log in self.logs("capacity", "recorded") for found in log.discharges]

    @cached_property
    def capacity(self) -> tuple[Log, Discharge] | None:
        """The largest complete discharge, as published. Of a recorded file, only the last few count."""
        recent = _RECENT_CYCLES if self.record.of_kind("recorded") else None
        complete = [
            (log, found)
            for log in self.logs("capacity", "recorded")
            for found in [each for each in log.discharges if each.complete][::-1][:recent]
        ]
        return max(complete, key=lambda pair: pair[1].capacity_ah, default=None)

    @cached_property
    def sweep_voltage_v(self) -> float | None:
        """The DC voltage that an analyser recorded with a sweep, if it is one that this type can rest at."""
        for measurement in self.swept if self.record.of_kind("recorded") else ():
            volts = self.spectrum(measurement).extra.get("voltage_v", np.empty(0))
            volts = volts[(volts > 0.5 * self.module.v_min) & (volts < 1.1 * self.module.v_max)]
            if len(volts):
                return float(np.median(volts))
        return None
