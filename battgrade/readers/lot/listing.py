"""Matching the ids in files' names to the rows of the manifests."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import PurePath

from battgrade.readers.lot import names
from battgrade.readers.lot.identity import Identified
from battgrade.readers.manifest.entries import ManifestEntry, merge


@dataclass
class Listing:
    """The manifests' entries, under the ids of their modules."""

    entries: dict[str, ManifestEntry] = field(default_factory=dict)
    named: set[str] = field(default_factory=set)
    """The ids in the manifest itself. Each is a module even without files."""
    loose: dict[str, str] = field(default_factory=dict)
    """The ids in files' names that were matched to another id in a manifest."""

    def add(self, found: list[tuple[str, ManifestEntry]]) -> None:
        """Merge in the rows of other tables."""
        by_key = _by_key(self.entries)
        for where, entry in found:
            alike = by_key.get(names.key(entry.module_id), [])
            name = alike[0] if len(alike) == 1 and entry.module_id not in self.entries else entry.module_id
            self.entries[name] = merge(self.entries[name], entry, where) if name in self.entries else entry

    def carry(self, found: list[tuple[str, ManifestEntry]], module_ids: Collection[str]) -> None:
        """Add the text of tables that are no manifests, and so have no say in the ids."""
        by_key = _by_key({*module_ids, *self.entries}) if found else {}
        for where, entry in found:
            alike = by_key.get(names.key(entry.module_id), [])
            for name in [entry.module_id] if entry.module_id in alike else alike:
                self.entries[name] = merge(self.entries.get(name, ManifestEntry(name)), entry, where)

    def spell(self, found: Identified, traces: Collection[PurePath]) -> dict[PurePath, str]:
        """One spelling for each module: the manifest's, or else that of its first trace."""
        distinct, listed = _clashes(found, traces), _by_key(self.entries)
        own_keys, by_number = set(map(names.key, found.ids.values())), _by_number(listed)
        first: dict[str, str] = {}
        spelt = {}
        for path in sorted(found.ids, key=lambda path: path not in traces):
            own, key = found.ids[path], names.key(found.ids[path])
            if own in self.entries or key in distinct or len(listed.get(key, ())) > 1:
                spelt[path] = own
                continue
            if listed and key not in listed:
                # The manifest may have a longer form of the id: LF-007 for 007.
                longer = [k for k in names.spans(path) & listed.keys() if f"-{key}-" in f"-{k}-"]
                other = longer[0] if len(longer) == 1 else by_number.get(key, key)
                if other != key and other not in own_keys:
                    key, self.loose[own] = other, listed[other][0]
            spelt[path] = listed[key][0] if key in listed else first.setdefault(key, own)
        return spelt

    def settle(self, module_ids: Collection[str]) -> list[str]:
        """Deal with the rows that no file's id matched, and return notes on them and on loose matches."""
        orphans = [name for name, entry in self.entries.items() if name not in module_ids and not entry.files]
        tails: dict[str, list[str]] = defaultdict(list)
        for module_id in module_ids if orphans else ():
            for tail in _tails(module_id):
                tails[tail].append(module_id)
        by_key = _by_key(module_ids)
        for name in orphans:
            longer = tails.get(names.key(name), []) + by_key.get(names.key(name), [])
            fits = longer or [each for tail in _tails(name) for each in by_key.get(tail, ())]
            self._match_loosely(name, [each for each in fits if each not in self.named])
        orphans = [name for name in orphans if name in self.entries]
        notes = self._hold_for(orphans, module_ids)
        self.entries = {k: v for k, v in self.entries.items() if k in self.named or k not in orphans}
        if self.loose:
            pairs = [f"'{listed}' to the files of {own}" for own, listed in self.loose.items()]
            notes.append(
                f"{len(pairs)} manifest row(s) were matched by only a part of the id: {shown(pairs)}."
            )
        return notes

    def _match_loosely(self, name: str, fits: list[str]) -> None:
        """A row may give only the end of a serial. The module keeps its whole serial."""
        if not fits:
            return
        row = self.entries.pop(name)
        for module_id in fits:
            entry = self.entries.get(module_id, ManifestEntry(module_id))
            if len(fits) == 1:
                self.loose[module_id] = name
                entry = merge(entry, row, f"The manifest's row '{name}'")
                what = f"The manifest's row '{name}' was taken to be this module's, by a part of its id."
            else:
                what = f"The manifest's row '{name}' fits several modules: {shown(fits)}. Write the whole id there."
            self.entries[module_id] = entry.noting(what, holds=len(fits) > 1)

    def _hold_for(self, orphans: list[str], module_ids: Collection[str]) -> list[str]:
        """A row without a module may be the mistyped row of a module without one."""
        if not orphans:
            return []
        if telling := [name for name in orphans if self.entries[name].has_findings]:
            what = (
                f"No manifest row has this module's id, and the rows of {shown(telling)} match no module, so one of "
                "them may be its own. Correct the id, or add a row for it."
            )
            for module_id in (each for each in module_ids if each not in self.entries):
                self.entries[module_id] = ManifestEntry(module_id).noting(what, holds=True)
        return [f"{len(orphans)} manifest row(s) match no module's files: {shown(orphans)}."]


def shown(texts: list[str]) -> str:
    return ", ".join(texts[:5]) + (", …" if texts[5:] else "")


def _by_key(module_ids: Collection[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for module_id in module_ids:
        found.setdefault(names.key(module_id), []).append(module_id)
    return found


def _tails(module_id: str) -> list[str]:
    runs = names.key(module_id).split("-")
    return ["-".join(runs[start:]) for start in range(1, len(runs))]


def _by_number(listed: Mapping[str, object]) -> dict[str, str]:
    """The manifest's ids by their last part, if that is all that differs between them."""
    parts = [key.rpartition("-") for key in listed]
    return {part[2]: "".join(part) for part in parts} if len({part[0] for part in parts}) == 1 else {}


def _clashes(found: Identified, traces: Collection[PurePath]) -> set[str]:
    """Keys that like files spell in two ways: cap_7 and cap_007 side by side are two modules."""
    first: dict[tuple[str, object], str] = {}
    keys = set()
    for path, own in found.ids.items():
        spellings: list[tuple[object, str]] = [(str(path).replace(own, ""), own)]
        if path in found.serials:
            # So are two serials that differ only in their zeros, whatever the rest of their names.
            spellings.append(
                (path in traces, "".join(names.RUN.findall(names.after_label(own) or own)).casefold())
            )
        if any(first.setdefault((names.key(own), among), text) != text for among, text in spellings):
            keys.add(names.key(own))
    return keys
