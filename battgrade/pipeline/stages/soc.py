"""The SOC stage: each module's state of charge as its tests left it."""

from __future__ import annotations

from battgrade.grading.charge_state import add_soc
from battgrade.pipeline.stages.capacity import Examined
from battgrade.pipeline.stages.context import LotContext


def soc(lot: LotContext, examined: Examined) -> Examined:
    return examined.amended(lot, add_soc)
