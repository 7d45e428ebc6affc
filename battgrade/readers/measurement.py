"""The one entry point for measurement files. A file is recognised by its content, never by its name."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from battgrade.errors import InputError
from battgrade.readers import columns, limits, neware, palmsens, peek, physics, text, vendors, workbooks
from battgrade.readers.layout import Layout, find_layout
from battgrade.readers.settings import ReadSettings
from battgrade.readers.sheets import Sheet, TextSheet
from battgrade.readers.sweeps import read_sweeps
from battgrade.readers.traces import read_trace
from battgrade.records import ModuleType, Spectrum, Trace

_HEAD_BYTES = 4096
_DEFAULTS = ReadSettings()


class NotAMeasurement(InputError):
    """The file holds neither a trace nor a spectrum."""


@dataclass(frozen=True)
class Reading:
    """What a file holds. Some hold both a trace and spectra."""

    path: Path
    format: str
    trace: Trace | None = None
    spectra: tuple[Spectrum, ...] = ()
    notes: tuple[str, ...] = ()
    """What was assumed, and any rows dropped."""
    ids: tuple[str | None, ...] = ()
    """For each spectrum, what the file's id column calls it."""


@dataclass(frozen=True)
class Contents:
    """What a file is seen to be before its rows are read."""

    format: str
    layouts: list[Layout] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    data: bytes = b""


@dataclass(frozen=True)
class Kind:
    """What a file's head shows it to hold."""

    trace: bool = False
    spectrum: bool = False
    untimed: bool = False
    """A trace without a time column."""
    ids: int = 0
    """How many different ids its spectra have."""


def read(path: Path, settings: ReadSettings | None = None, module: ModuleType | None = None) -> Reading:
    """Read a cycler's or an analyser's file. With `module`, the values are also checked against its ratings.

    Raises NotAMeasurement for a stray file, and InputError for one that cannot be read without a guess.
    """
    path, settings = Path(path), settings or _DEFAULTS
    with np.errstate(all="ignore"):
        reading = _read(path, _open(path, settings), settings)
        notes = physics.check_trace(path, reading.trace, settings, module) if reading.trace else []
    return replace(reading, notes=tuple(dict.fromkeys([*reading.notes, *notes])))


def sniff(path: Path, settings: ReadSettings) -> Kind:
    """What a file holds, from its first rows where they can tell. Raises as `read` does."""
    try:
        contents = _open(path, settings, head_only=True)
        seen = all(layout.header.sample for layout in contents.layouts)
    except NotAMeasurement:
        seen = False
    if not seen:
        contents = _open(path, settings)
    if not contents.layouts:
        return Kind(
            trace=contents.format.startswith("neware"), spectrum=contents.format.startswith("palmsens")
        )
    sweeps = [layout for layout in contents.layouts if columns.has_spectrum(layout.roles)]
    if any(
        "id" in each.roles or (_may_hold_trace(each) and not _starts_with_points(each)) for each in sweeps
    ):
        reading = read(path, settings)
        return Kind(reading.trace is not None, bool(reading.spectra), ids=len(set(reading.ids) - {None}))
    traces = [layout for layout in contents.layouts if not columns.has_spectrum(layout.roles)]
    untimed = bool(traces) and not any(columns.has_clock(layout.roles) for layout in traces)
    return Kind(bool(traces), bool(sweeps), untimed)


def _starts_with_points(layout: Layout) -> bool:
    index = layout.roles["frequency"][0].index
    return all(
        index < len(row) and row[index].upper().partition("E")[0].strip("0.,") for row in layout.header.sample
    )


def _may_hold_trace(layout: Layout) -> bool:
    return (
        columns.has_trace(layout.roles)
        and columns.has_clock(layout.roles)
        and not layout.format.impedance_only
    )


def _open(path: Path, settings: ReadSettings, head_only: bool = False) -> Contents:
    head = limits.read_bytes(path, _HEAD_BYTES)
    if head.startswith(b"BIO-LOGIC MODULAR FILE"):
        raise InputError(f"{path}: BioLogic's binary .mpr is not read. Export it from EC-Lab as text (.mpt).")
    if head.startswith(neware.NDA):
        return Contents("neware_nda")
    if head.startswith(workbooks.PARQUET):
        return _tables(path, [workbooks.ParquetSheet(path)], vendors.TABLE, settings, "parquet")
    if head.startswith(workbooks.ZIP):
        names = workbooks.members(path)
        if neware.NDAX_MEMBER in names:
            return Contents("neware_ndax")
        if not workbooks.is_workbook(names):
            raise NotAMeasurement(
                f"{path}: an archive or document, not a measurement. Unpack an archive first."
            )
        if head_only and settings.sheet is None:
            return _tables(path, peek.glimpse(path), vendors.TABLE, settings, "xlsx")
    if head.startswith(workbooks.ZIP) or (
        head.startswith(workbooks.OLD_EXCEL) and "xls" in path.suffix.lower()
    ):
        return _tables(path, workbooks.open_workbook(path, settings.sheet), vendors.TABLE, settings, "xlsx")
    if not head.strip(b"\0\r\n\t \xef\xbb\xbf\xff\xfe") and len(head) < _HEAD_BYTES:
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    if text.is_binary(head) and b"\nPeaks=" not in head:
        raise NotAMeasurement(f"{path}: a binary file of no known instrument. Export it as text or CSV.")
    if len(head) == _HEAD_BYTES:
        head = head[: head.rfind(b"\n") + 1] if head_only else limits.read_bytes(path)
    return _open_text(path, text.decode(path, head, settings.encoding), settings)


def _open_text(path: Path, decoded: text.Text, settings: ReadSettings) -> Contents:
    data = decoded.data
    if palmsens.SIGNATURE in data[:200]:
        return Contents("palmsens_pssession", data=data)
    known = vendors.recognise(data)
    if known is vendors.NEWARE_TEXT:
        data = neware.flatten(data)
    if known.name == "ivium" and b"\nMethod=Impedance" not in data:
        raise NotAMeasurement(f"{path}: an Ivium file of another method than impedance.")
    sheets: list[Sheet] = [TextSheet(str(path), block, above) for above, block in vendors.blocks(data, known)]
    contents = _tables(path, sheets, known, settings)
    if decoded.code_page and known is vendors.TABLE:
        return replace(
            contents, notes=(f"Took the encoding to be {decoded.code_page} (instrument.encoding).",)
        )
    return contents


def _tables(
    path: Path, sheets: list[Sheet], known: vendors.Format, settings: ReadSettings, container: str = ""
) -> Contents:
    found = [find_layout(sheet, known, settings) for sheet in sheets]
    if layouts := [each for each in found if isinstance(each, Layout)]:
        name = layouts[0].format.name
        return Contents(f"{name.partition('_')[0]}_{container}" if container else name, layouts)
    if known.block:
        raise NotAMeasurement(
            f"{path}: a {known.name} file with no impedance table and no current. Check the run."
        )
    seen = next((", ".join(filter(None, row)) for row in found if isinstance(row, list) and row), "")
    raise NotAMeasurement(
        f"{path}: neither a trace (current and voltage) nor a spectrum (frequency and impedance)"
        + (f"; its columns are {seen:.120}" if seen else "")
        + ". If it is one, name its columns with instrument.columns.*."
    )


def _read(path: Path, contents: Contents, settings: ReadSettings) -> Reading:
    if contents.format in ("neware_nda", "neware_ndax"):
        trace = neware.read_binary(path, "." + contents.format.partition("_")[2])
        if settings.current_sign == "discharge_positive":
            trace = replace(trace, current_a=0.0 - trace.current_a)
        return Reading(path, contents.format, trace)
    spectra = palmsens.read_session(path, contents.data) if contents.data else []
    ids: list[str | None] = [None] * len(spectra)
    notes, traces = list(contents.notes), []
    layouts = [layout for layout in contents.layouts if layout.header.sample] or contents.layouts
    for layout in layouts:
        if columns.has_spectrum(layout.roles):
            sweeps = read_sweeps(layout)
            spectra, ids, notes = spectra + sweeps.spectra, ids + sweeps.ids, notes + sweeps.notes
            if sweeps.direct_rows < 2 or not _may_hold_trace(layout):
                continue
        traces.append(layout)
    try:
        found = _joined(path, traces, notes) if traces else None
    except InputError as error:
        if not spectra:
            raise
        found = None
        notes.append(f"Left out the direct-current rows: {error}")
    if found is None and not spectra:
        raise InputError(
            f"{path}: no row has a frequency above 0, so it holds no sweep. Export the sweep itself."
        )
    spectra = _upright(path, spectra, settings, all(layout.named for layout in layouts), notes)
    return Reading(path, contents.format, found, tuple(spectra), tuple(notes), tuple(ids))


def _joined(path: Path, layouts: list[Layout], notes: list[str]) -> Trace:
    """One trace from the longest table and those that continue it, as a long test fills several sheets."""
    layouts = [layout for layout in layouts if columns.has_clock(layout.roles)] or layouts
    layouts = [layout for layout in layouts if "statistic" not in layout.sheet.name.lower()] or layouts
    parts = [(layout, *read_trace(layout)) for layout in layouts]
    names = max(parts, key=lambda part: len(part[1]))[0].header.names
    traces: list[Trace] = []
    for layout, trace, own in parts:
        if layout.header.names != names:
            notes.append(f"Left out the shorter table on sheet '{layout.sheet.name}' (instrument.sheet).")
            continue
        if traces and trace.time_s[0] < traces[-1].time_s[-1]:
            raise InputError(f"{path}: holds several separate tests. Choose one with instrument.sheet.")
        traces.append(trace)
        notes += own
    if len(traces) == 1:
        return traces[0]
    shapes = [{k: v.shape[1:] for k, v in vars(trace).items() if v is not None} for trace in traces]
    lacking: dict[str, Any] = {
        name: None for name in vars(traces[0]) if any(s.get(name) != shapes[0].get(name) for s in shapes)
    }
    notes.append(f"Joined {len(traces)} tables that continue one another.")
    return Trace.concat([replace(trace, **lacking) for trace in traces])


def _upright(
    path: Path, spectra: list[Spectrum], settings: ReadSettings, named: bool, notes: list[str]
) -> list[Spectrum]:
    flipped = sum(physics.is_flipped(spectrum) for spectrum in spectra)
    if not flipped:
        return spectra
    if settings.imag_sign or 2 * flipped <= len(spectra):
        notes.append(f"{flipped} sweep(s) are inductive at low frequencies; their sign may be flipped.")
        return spectra
    if named:
        raise InputError(
            f"{path}: inductive at low frequencies, as no battery is, so the imaginary part's sign seems flipped. "
            "Say which sign its capacitive numbers have: instrument.imag_sign=capacitive_positive or _negative."
        )
    notes.append("The unnamed imaginary part is positive at low frequencies; took it as -Im(Z).")
    return [replace(spectrum, z_ohm=spectrum.z_ohm.conj()) for spectrum in spectra]
