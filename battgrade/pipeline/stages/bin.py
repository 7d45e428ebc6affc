"""The binning stage: the graded modules, matched into packs."""

from __future__ import annotations

import polars as pl

from battgrade.packs.matching import Matching, PackSettings, match
from battgrade.pipeline.stages.context import LotContext


def bin(
    lot: LotContext, modules: pl.DataFrame, settings: PackSettings, withheld: dict[str, str] | None = None
) -> Matching:
    matching = match(modules, settings, grades=lot.grader.settings.grading.names, withheld=withheld)
    matching.write(lot.run)
    return matching
