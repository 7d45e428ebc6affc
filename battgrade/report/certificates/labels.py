"""Labels with a QR code: on sheets, and one to a page for a label printer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from battgrade.report.certificates.qr import Code
from battgrade.report.certificates.settings import SHEETS_MM, PapersSettings
from battgrade.report.pages import render
from battgrade.store.files import write_text

_PADDING_MM = 1.5
_LETTER_WIDTH = 0.75  # of the font's size, for bold capitals


class Label(NamedTuple):
    name: str
    code: Code | None
    grade: str
    capacity: str
    remark: str


class Face(NamedTuple):
    """The measures of a label, in millimetres."""

    width: float
    height: float

    @property
    def code(self) -> float:
        return min(self.height - 2 * _PADDING_MM, 0.4 * self.width)

    @property
    def text(self) -> float:
        return self.width - self.code - 2 * _PADDING_MM

    @property
    def font(self) -> float:
        return min(self.height / 8, self.text / 9)

    def font_for(self, text: str) -> float:
        """On one line where that can be read, and otherwise in the room of two. A wide script counts double."""
        width = _LETTER_WIDTH * max(sum(1 if letter < "\u1100" else 1.5 for letter in text), 1)
        if self.text / width >= 0.65 * self.font:
            return min(self.text / width, 1.2 * self.font)
        return min(0.8 * self.font, math.sqrt(1.7 * self.font * self.text / width))


def write_labels(folder: Path, labels: Sequence[Label], settings: PapersSettings) -> None:
    """Write `labels.html` and `labels_roll.html`."""
    sheet, roll = settings.sheet, Face(settings.label.width_mm, settings.label.height_mm)
    on_sheets = {
        "face": Face(sheet.width_mm, sheet.height_mm),
        "paper": SHEETS_MM[sheet.paper],
        "grid": (sheet.columns, sheet.rows),
        "gaps": (sheet.column_gap_mm, sheet.row_gap_mm),
    }
    on_a_roll = {"face": roll, "paper": roll, "grid": (1, 1), "gaps": (0, 0)}
    for name, layout in (("labels.html", on_sheets), ("labels_roll.html", on_a_roll)):
        page = render("labels.html", labels=labels, firm=settings.firm, padding=_PADDING_MM, **layout)
        write_text(folder / name, page)
