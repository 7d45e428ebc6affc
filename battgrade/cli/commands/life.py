"""`battgrade life`: the cycle at which each module reaches its end SOH."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pydantic import Field, model_validator

from battgrade.estimators.life.fade import read_fade_table
from battgrade.estimators.life.fleet import LifeSettings, check_rating, read_fleet
from battgrade.estimators.life.forecast import lives
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType
from battgrade.report.life import write_life_plots
from battgrade.settings import Settings
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn


class Rating(Settings):
    """All that `life` needs of a module type."""

    rated_ah: float = Field(gt=0)
    """Rated capacity. SOH is capacity over this."""

    @model_validator(mode="before")
    @classmethod
    def _from_a_whole_type(cls, values: Any) -> Any:
        unneeded = set(ModuleType.model_fields) - set(cls.model_fields)
        return {k: v for k, v in values.items() if k not in unneeded} if isinstance(values, dict) else values


class LifeConfig(CommandConfig):
    input: Path
    """A table of module_id, cycle, capacity_ah."""
    module: Rating
    life: LifeSettings = LifeSettings()
    confidence_pct: float = Field(default=90.0, gt=0, lt=100)
    """The coverage of the intervals."""
    instrument: ReadSettings = ReadSettings()


def run(config: LifeConfig) -> int:
    table, rated_ah = read_fade_table(config.input, config.instrument), config.module.rated_ah
    inputs, others = [config.input], []
    if config.life.fleet is not None:
        fleet = read_fleet(config.life.fleet)
        fleet.check(rated_ah, config.life)
        others = fleet.finished(rated_ah, config.life)
        inputs.append(fleet.path)
    result = lives(table, rated_ah, config.life, config.confidence_pct, others)
    check_rating(result.fades, config.input, "module.rated_ah")
    out = open_output("life", config, inputs, writes=("life",))
    write_table(out, "life", result.table)
    write_life_plots(out / "life.html", result, config.life.end_soh_pct, config.confidence_pct)
    say(result.summary(config.life.end_soh_pct))
    for module_id, why in result.failed.items():
        warn(f"{module_id}: {why}.")
    return 1 if result.failed else 0
