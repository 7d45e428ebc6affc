"""The SOH stage: an estimate where one is wanted, and the manifest's own figure set against the result."""

from __future__ import annotations

from battgrade.grading.soh import add_soh
from battgrade.pipeline.stages.capacity import Examined
from battgrade.pipeline.stages.context import LotContext


def soh(lot: LotContext, examined: Examined) -> Examined:
    return examined.amended(lot, add_soh)
