"""What a lot's folder holds about a module beside the files that are read for it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path, PurePath

from battgrade.errors import InputError
from battgrade.readers.formats import leftovers
from battgrade.readers.lot import identity, names, serials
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
    alike = identity.look_alikes(module_ids) if settings.id_pattern is None else []
    for shorter, longer in (pair for pair in alike if pair[0] in by_name or pair[1] in by_name):
        what = f"The files of {shorter} and {longer} may be of one module, as their ids are alike. {identity.REMEDY}"
        for module_id in (shorter, longer):
            found[module_id].append(Unused(what=what, holds=True))
    return found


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
