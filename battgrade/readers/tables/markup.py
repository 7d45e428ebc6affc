"""What an xlsx sheet shows beside its values: comments on cells, and text that is struck through."""

from __future__ import annotations

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

from battgrade.readers.tables.workbooks import unpacking

_BOOK = "xl/workbook.xml"
# Excel repeats a threaded comment as a plain one, under a paragraph of its own.
_THREADED = re.compile(r"\[Threaded comment\].*?Comment:", re.DOTALL)


@dataclass
class Markup:
    """By row, counted from 1."""

    comments: list[tuple[int, str]] = field(default_factory=list)
    struck: dict[int, str] = field(default_factory=dict)
    """The row's first cell that is struck through, such as A4."""


def read_markup(path: Path, sheet: str) -> Markup:
    """Empty for any other kind of file. The workbook's size was checked when its values were read."""
    if not sheet or not zipfile.is_zipfile(path):
        return Markup()
    with unpacking(path, "workbook"), zipfile.ZipFile(path) as book:
        if _BOOK not in book.namelist():
            return Markup()
        listed = next(each for each in _all(book, _BOOK, "sheets/{*}sheet") if each.get("name") == sheet)
        link = next(value for key, value in listed.items() if key.endswith("}id"))
        member = _links(book, _BOOK)[link][1]
        return Markup(_comments(book, member), _struck(book, member))


def _all(book: zipfile.ZipFile, member: str, below: str) -> list[Element]:
    return fromstring(book.read(member)).findall("{*}" + below) if member in book.namelist() else []


def _links(book: zipfile.ZipFile, member: str) -> dict[str, tuple[str, str]]:
    """The kind and the name of each member that this one refers to."""
    folder, name = posixpath.split(member)
    return {
        each.attrib["Id"]: (
            posixpath.basename(each.attrib["Type"]),
            posixpath.normpath(posixpath.join(folder, each.attrib["Target"])).lstrip("/"),
        )
        for each in _all(book, f"{folder}/_rels/{name}.rels", "Relationship")
    }


def _comments(book: zipfile.ZipFile, member: str) -> list[tuple[int, str]]:
    found = []
    for name in (name for kind, name in _links(book, member).values() if kind == "comments"):
        for comment in _all(book, name, "commentList/{*}comment"):
            text = _THREADED.sub("", "".join(part.text or "" for part in comment.findall(".//{*}t")))
            found.append((_row(comment.attrib["ref"]), " ".join(text.split())))
    return found


def _struck(book: zipfile.ZipFile, member: str) -> dict[int, str]:
    fonts = _with_strike(_all(book, "xl/styles.xml", "fonts/{*}font"))
    formats = _all(book, "xl/styles.xml", "cellXfs/{*}xf")
    styles = {str(at) for at, each in enumerate(formats) if each.get("fontId") in fonts}
    texts = _with_strike(_all(book, "xl/sharedStrings.xml", "si"))
    found: dict[int, str] = {}
    for cell in _all(book, member, "sheetData/{*}row/{*}c[@r]") if styles or texts else ():
        in_part = cell.get("t") == "s" and cell.findtext("{*}v") in texts
        if len(cell) and (in_part or cell.get("s") in styles):
            found.setdefault(_row(cell.attrib["r"]), cell.attrib["r"])
    return found


def _with_strike(elements: list[Element]) -> set[str]:
    return {
        str(at)
        for at, each in enumerate(elements)
        if any(strike.get("val") not in ("0", "false") for strike in each.findall(".//{*}strike"))
    }


def _row(cell: str) -> int:
    return int(re.findall(r"\d+", cell)[0])
