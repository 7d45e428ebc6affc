"""What a lot's folder holds about a module beside the files that are read for it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath

from battgrade.errors import InputError
from battgrade.readers.formats import leftovers
from battgrade.readers.lot import identity, names, serials, twins
from battgrade.readers.manifest.entries import ManifestEntry
from battgrade.readers.measurement import Kind
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables.table import sheets_of
from battgrade.store.modules import Unused

Stray = tuple[Path, PurePath, Kind | None, str]
"""A skipped file, its path within the lot, what it holds, and why it was skipped."""

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet")


def of_manifests(entries: Iterable[ManifestEntry]) -> list[str]:
    """What is said of a manifest's whole column or sheet is also said once for the lot."""
    counts = Counter(what for entry in entries for what, holds in entry.unused.items() if not holds)
    return [what for what, count in counts.items() if count > 1]


def of_modules(
    module_ids: Sequence[str], by_name: Collection[str], strays: Iterable[Stray], settings: ReadSettings
) -> dict[str, list[Unused]]:
    """`by_name` are the modules whose ids come from their files' names alone."""
    found: dict[str, list[Unused]] = defaultdict(list)
    by_key = {names.key(module_id): module_id for module_id in module_ids}
    for file, name, kind, why in strays:
        if (module_id := _named_after(name, by_key)) is not None:
            found[module_id].append(_of_file(file, name, kind, why, settings))
    for module_id, doubt in _of_twins(module_ids, set(by_name), settings):
        found[module_id].append(doubt)
    return found


def _of_twins(
    module_ids: Sequence[str], by_name: set[str], settings: ReadSettings
) -> Iterator[tuple[str, Unused]]:
    """Both are held, unless the user's pattern or manifest has told them apart."""
    alike = [pair for pair in twins.pairs(module_ids) if not twins.are_counters(pair)]
    for pair in sorted({*alike, *((min(each), max(each)) for each in identity.look_alikes(module_ids))}):
        if settings.id_pattern is None and by_name.intersection(pair):
            what = f"The files of {pair[0]} and {pair[1]} may be of one module, as their ids are alike."
            yield from ((each, Unused(what=f"{what} {identity.REMEDY}", holds=True)) for each in pair)
            continue
        why = "by instrument.id_pattern." if by_name.intersection(pair) else "as the manifest lists both."
        yield from ((one, Unused(what=twins.settled(other) + why)) for one, other in (pair, pair[::-1]))


def _named_after(name: PurePath, by_key: dict[str, str]) -> str | None:
    if (serial := serials.find(name)) and names.key(serial.text) in by_key:
        return by_key[names.key(serial.text)]
    keys = names.spans(name) & by_key.keys()
    longest = max(keys, key=len, default="")
    return by_key[longest] if keys and all(f"-{key}-" in f"-{longest}-" for key in keys) else None


def _of_file(file: Path, name: PurePath, kind: Kind | None, why: str, settings: ReadSettings) -> Unused:
    lead = f"{name.as_posix()} is named after this module"
    if kind is not None and kind.trace:
        return Unused(
            what=f"{lead} and holds a test, but was not used: {why} List it, or move it away.", holds=True
        )
    if file.suffix.lower() in _TABLES and _has_cells(file, settings):
        what = (
            f"{lead} and seems to hold cell voltages, which were not used. Put them into its log as columns."
        )
        return Unused(what=what, holds=True)
    return Unused(what=f"{lead}, and was not used: {why}")


def _has_cells(file: Path, settings: ReadSettings) -> bool:
    try:
        return any(map(leftovers.is_of_cells, sheets_of(file, settings, None)))
    except InputError:
        return False
