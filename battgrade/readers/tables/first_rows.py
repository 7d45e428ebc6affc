"""The first rows of an xlsx workbook, without parsing the rest: sorting a lot needs no more."""

from __future__ import annotations

import html
import re
import zipfile
from collections.abc import Collection
from pathlib import Path

from battgrade.errors import InputError
from battgrade.readers.tables.sheets import Header, Sheet
from battgrade.readers.tables.values import TableRows
from battgrade.readers.tables.workbooks import SHEET_MEMBER, column_number, unpacking

_BYTES = 2**13
_ROWS = 20
_ROW = re.compile(r"<row\b.*?</row>", re.DOTALL)
_CELL = re.compile(r'<c r="([A-Z]{1,2})\d+"([^>]*)(?<!/)>(.*?)</c>', re.DOTALL)
_STRING = re.compile(r"<si>(.*?)</si>|<si/>", re.DOTALL)
_VALUE = re.compile(r"<[tv](?: [^>]*)?>([^<]*)<")


class Glimpse(Sheet):
    def __init__(self, where: str, rows: list[list[str]]) -> None:
        self.where, self._rows = where, rows

    @property
    def height(self) -> int:
        return len(self._rows)

    def row(self, index: int, separator: str) -> list[str]:
        return self._rows[index]

    def cells(self, header: Header, numeric: Collection[int], text: Collection[int]) -> TableRows:
        raise InputError(f"{self.where}: only its first rows were read.")


def glimpse(path: Path) -> list[Sheet]:
    """Each sheet's first rows. An unusual workbook gives fewer or none, and is then read in full."""
    with unpacking(path, "workbook"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        shared = _head(archive, "xl/sharedStrings.xml") if "xl/sharedStrings.xml" in names else ""
        strings = [_text(each) for each in _STRING.findall(shared)]
        heads = [_head(archive, name) for name in names if SHEET_MEMBER.fullmatch(name)]
        return [
            Glimpse(str(path), [_row(row, strings) for row in _ROW.findall(head)[:_ROWS]]) for head in heads
        ]


def _head(archive: zipfile.ZipFile, name: str) -> str:
    with archive.open(name) as member:
        return member.read(_BYTES).decode(errors="replace")


def _text(xml: str) -> str:
    return html.unescape("".join(_VALUE.findall(xml))).strip()


def _row(xml: str, strings: list[str]) -> list[str]:
    row: list[str] = []
    for letters, attributes, content in _CELL.findall(xml):
        text = _text(content)
        if 't="s"' in attributes:
            text = strings[int(text)] if int(text) < len(strings) else ""
        row += [""] * (column_number(letters) - 1 - len(row)) + [text]
    return row
