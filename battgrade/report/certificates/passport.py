"""Passport data in the model IDTA 02035-5, Product Condition 1.0.1. It claims compliance with nothing.

The model has no place for an id, a link or a caveat, so those stand under the key `battgrade`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from battgrade.readers.manifest.history import is_accident_free
from battgrade.report.lot.folder import Row
from battgrade.store.files import safe_name, write_json
from battgrade.store.tables import write_table

FORMAT_VERSION = 1
KIND = "battgrade passport data"
FOLDER = "passports"
_MODEL = "IDTA 02035-5 Product Condition 1.0.1"
_REQUIRED = {
    "NumberOfFullCycles": "Give `cycles` in the manifest.",
    "InformationOnAccidents": "Give `accidents` in the manifest: none, or the reports' numbers.",
    "StateOfCharge": "Run a capacity test, or give module.ocv and a resting voltage.",
}
_OPTIONAL = (
    "RemainingCapacity",
    "MeasuredTemp",
    "RemainingRoundTripEnergyEfficiency",
    "RemainingPowerCapability",
    "CurrentSelfDischargingRate",
    "EvolutionOfSelfDischarge",
    "EnergyThroughput",
    "CapacityThroughput",
    "RemainingEnergy",
    "StateOfCertifiedEnergy",
)
_TABLE = {"file": pl.String, "complete": pl.Boolean} | dict.fromkeys(
    ("missing", "remedy", "optional_missing"), pl.String
)


@dataclass(frozen=True)
class ProductCondition:
    """What is known of a module or a pack. What is None is left out, and never given a default."""

    updated: str
    cycles: int | None
    accidents: list[str] | None
    """An empty list says that there was none."""
    soc_pct: float | None
    energy_wh: float | None
    temperature_c: float | None = None
    efficiency_pct: float | None = None
    caveats: list[str] = field(default_factory=list)

    @classmethod
    def of_module(cls, module: Row, issued_at: str) -> ProductCondition:
        caveats = {
            "The figures are estimated from a short test.": module["soh_source"] == "estimated",
            "The test's date is not recorded, so LastUpdate is the date of issue.": not module["tested_at"],
            "The test's date is not recorded, so LastUpdate is its file's.": module["dated_by"]
            == "file time",
        }
        return cls(
            module["tested_at"] or issued_at,
            module["cycles"],
            accidents_of(module),
            module["soc_pct"],
            module["energy_wh"],
            module["temperature_c"],
            module["round_trip_efficiency_pct"],
            [text for text, applies in caveats.items() if applies],
        )

    def in_model(self) -> dict[str, Any]:
        stamp = {"LastUpdate": self.updated}
        values = {
            "NumberOfFullCycles": self.cycles,
            "StateOfCharge": self.soc_pct,
            "RemainingCapacity": self.energy_wh and self.energy_wh / 1000,  # The model has it in kWh.
            "RemainingRoundTripEnergyEfficiency": self.efficiency_pct,
        }
        model: dict[str, Any] = {
            name: {f"{name}Value": value} | stamp for name, value in values.items() if value is not None
        }
        measured = {} if self.temperature_c is None else {"MeasuredTemp": self.temperature_c}
        model["TemperatureInformation"] = measured | stamp
        if self.accidents is not None:
            model["InformationOnAccidents"] = self.accidents
        if self.accidents:
            model["NegativeEvents"] = [
                {"NegativeEventValue": f"Accident: {a}"} | stamp for a in self.accidents
            ]
        return model


def accidents_of(module: Row) -> list[str] | None:
    parts = [part.strip() for part in (module["accidents"] or "").split(";") if part.strip()]
    return [part for part in dict.fromkeys(parts) if not is_accident_free(part)] if parts else None


def write_passport(
    folder: Path, name: str, condition: ProductCondition, about: Row, under: str = FOLDER
) -> Row:
    """Write one passport, with `about` under `battgrade`. Returns its row for `write_gaps`."""
    model, file = condition.in_model(), f"{under}/{safe_name(name)}.json"
    missing = [key for key in _REQUIRED if key not in model]
    head = {"kind": KIND, "format_version": FORMAT_VERSION, "model": _MODEL}
    state = {"complete": not missing, "missing": missing, "caveats": condition.caveats}
    write_json(folder / file, {"battgrade": head | state | about} | model)
    given = {*model, *model["TemperatureInformation"]}
    return {
        "file": file,
        "complete": not missing,
        "missing": ", ".join(missing) or None,
        "remedy": " ".join(_REQUIRED[key] for key in missing) or None,
        "optional_missing": ", ".join(key for key in _OPTIONAL if key not in given),
    }


def write_gaps(folder: Path, rows: Sequence[Row], ids: Sequence[str]) -> None:
    """Write the table `passports`, which names what each one lacks. `ids` are its first columns."""
    write_table(folder, FOLDER, pl.DataFrame(rows, schema=dict.fromkeys(ids, pl.String) | _TABLE))
