"""The last stage: the report, the pick list, the certificates and the workbook, all from the tables on disk."""

from __future__ import annotations

from battgrade.pipeline.stages.context import LotContext
from battgrade.report.lot.page import write_report


def report(lot: LotContext) -> None:
    write_report(lot.run)
