"""A built pack, and its figures. They are worked out from its modules' tests, since nobody has tested the pack."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from statistics import mean

import polars as pl

from battgrade.cycling.limits import series_count
from battgrade.grading.checks import CHECKS
from battgrade.records import ModuleType
from battgrade.report.lot.folder import Row, with_every_column


@dataclass(frozen=True, eq=False)
class BuiltPack:
    serial: str
    built_at: datetime | str
    """A time, or its ISO 8601 text."""
    series: int
    parallel: int
    module_type: ModuleType
    simulated: bool
    modules: pl.DataFrame
    """Whole rows of the `modules` table, of any release, with `group`."""


def _lacking(module: Row, pack: BuiltPack) -> str | None:
    """Release 0.1 kept no list of what was not checked, so there each check without a figure counts."""
    made = {
        "capacity": module["soh_source"] == "measured",
        "resistance": module["resistance_ohm"] is not None,
        "imbalance": module["imbalance_mv"] is not None
        or module["imbalance_loss_pct"] is not None
        or series_count(pack.module_type) == 1,
        "self_discharge": module["self_discharge_mv_per_day"] is not None,
    }
    if all(made.values()) and "insulation_mohm" in pack.modules.columns:  # That column came with the list.
        return None
    made |= {"appearance": bool(module["appearance"]), "insulation": module["insulation_mohm"] is not None}
    return ", ".join(name for name in CHECKS if not made[name]) or None


class PackFigures:
    """A figure is None unless every module has what it needs."""

    def __init__(self, pack: BuiltPack) -> None:
        self.pack, built = pack, pack.built_at
        self.built_at = built if isinstance(built, str) else built.astimezone().isoformat(timespec="seconds")
        self.layout = f"{pack.series}S{pack.parallel}P"
        self.modules = with_every_column(pack.modules).sort("group", maintain_order=True).to_dicts()
        for module in self.modules:
            module["not_checked"] = module["not_checked"] or _lacking(module, pack)
        self.groups: dict[int, list[Row]] = {}
        for module in self.modules:
            self.groups.setdefault(module["group"], []).append(module)
        self.v_min, self.v_max = (pack.series * v for v in (pack.module_type.v_min, pack.module_type.v_max))
        self.grades = dict(sorted(Counter(module["grade"] or "no grade" for module in self.modules).items()))
        self.estimated = sum(module["soh_source"] == "estimated" for module in self.modules)

    def all_have(self, *columns: str) -> bool:
        return all(module[name] is not None for module in self.modules for name in columns)

    @cached_property
    def usable_ah(self) -> float | None:
        """The weakest group's sum."""
        if not self.all_have("capacity_ah"):
            return None
        return min(sum(module["capacity_ah"] for module in group) for group in self.groups.values())

    @property
    def soh_pct(self) -> float | None:
        return self.usable_ah and 100 * self.usable_ah / (self.pack.parallel * self.pack.module_type.rated_ah)

    @cached_property
    def voltage(self) -> tuple[float, str]:
        """The pack's working voltage, and where it comes from."""
        kind, series = self.pack.module_type, self.pack.series
        tested = [
            m["energy_wh"] / m["capacity_ah"] for m in self.modules if m["energy_wh"] and m["capacity_ah"]
        ]
        if tested:
            return series * mean(tested), "mean in discharge"
        if kind.nominal_v:
            return series * kind.nominal_v, "nominal"
        return (self.v_min + self.v_max) / 2, "middle of the range"

    @property
    def energy_wh(self) -> float | None:
        return self.usable_ah and self.usable_ah * self.voltage[0]

    @property
    def resistance_ohm(self) -> float | None:
        """Without its connections. Figures of different kinds are not added."""
        kinds = {module["resistance_source"] for module in self.modules}
        if len(kinds) > 1 or not all(module["resistance_ohm"] for module in self.modules):
            return None
        return sum(
            1 / sum(1 / module["resistance_ohm"] for module in group) for group in self.groups.values()
        )

    @property
    def soc_pct(self) -> float | None:
        """The charge of the emptiest group, as the tests left it, over the usable capacity."""
        if not self.usable_ah or not self.all_have("soc_pct"):
            return None
        held = (sum(m["soc_pct"] * m["capacity_ah"] for m in group) for group in self.groups.values())
        return min(min(held) / self.usable_ah, 100.0)

    @cached_property
    def not_checked(self) -> dict[str, int]:
        """For each check, on how many modules it was not made."""
        lists = (module["not_checked"].split(", ") for module in self.modules if module["not_checked"])
        return dict(Counter(name for names in lists for name in names))
