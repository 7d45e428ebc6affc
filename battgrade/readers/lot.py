"""A folder of recorded files as a lot: which files belong to which module."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from battgrade.errors import InputError
from battgrade.readers import ids, names
from battgrade.readers.clocks import no_time_column
from battgrade.readers.folders import find_files, natural
from battgrade.readers.manifest import ManifestEntry, read_manifest
from battgrade.readers.measurement import Kind, NotAMeasurement, sniff
from battgrade.readers.settings import ReadSettings

_MANIFESTS = ("manifest.csv", "manifest.xlsx")
_MOST_PATTERNS = 200


@dataclass(frozen=True)
class LotModule:
    module_id: str
    entry: ManifestEntry | None = None
    traces: tuple[Path, ...] = ()
    spectra: tuple[Path, ...] = ()
    """A file that holds both is here and in `traces`."""
    unreadable: tuple[tuple[Path, str], ...] = ()
    """Each with a message that names it."""
    folder: Path | None = None
    """The lot's."""


@dataclass(frozen=True)
class Lot:
    modules: list[LotModule]
    """In natural order of their ids."""
    skipped: list[tuple[Path, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    manifest: Path | None = None


def scan_lot(path: Path, settings: ReadSettings | None = None, manifest: Path | None = None) -> Lot:
    """Sort a folder's files, or one file, into modules. Only the files' heads are read."""
    path, settings = Path(path), settings or ReadSettings()
    if manifest is None and path.is_file() and path.name.lower() in _MANIFESTS:
        path, manifest = path.parent, path
    files = find_files(path)
    manifest = Path(manifest) if manifest else _find_manifest(path, files)
    scan = _Scan(path, settings, read_manifest(manifest, settings) if manifest else [])
    claimed = scan.take_listed() | ({_same(manifest)} if manifest else set())
    scan.take_unlisted([file for file in files if _same(file) not in claimed])
    scan.check()
    return Lot(scan.modules(), sorted(scan.skipped, key=lambda s: natural(str(s[0]))), scan.notes, manifest)


def _same(file: Path) -> str:
    return os.path.normcase(os.path.abspath(file))  # noqa: PTH100  (resolving 10,000 paths takes too long)


def _unnumbered(file: Path) -> str:
    return re.sub(r"\d+", "0", str(file).casefold())


def _files_in(named: Path) -> list[Path]:
    try:
        return find_files(named)
    except (InputError, OSError):
        return [named]  # Reading it will say what is wrong.


def _find_manifest(folder: Path, files: list[Path]) -> Path | None:
    found = [file for file in files if file.name.lower() in _MANIFESTS]
    found = [file for file in found if file.parent == folder] or found
    if len(found) > 1:
        raise InputError(f"{folder}: has two manifests, {found[0]} and {found[1]}. Keep one.")
    return found[0] if found else None


class _Scan:
    def __init__(self, path: Path, settings: ReadSettings, entries: list[ManifestEntry]) -> None:
        self.path, self.settings = path, settings
        self.entries = {entry.module_id: entry for entry in entries}
        self.kinds: dict[Path, Kind] = {}
        self.errors: dict[Path, InputError] = {}
        self.owners: dict[Path, str] = {}
        self.skipped: list[tuple[Path, str]] = []
        self.notes: list[str] = []
        self._depth = len(path.parts) - path.is_file()

    def _within(self, file: Path) -> PurePath:
        return PurePath(*file.parts[self._depth :])

    def _sniff(self, files: Iterable[Path]) -> None:
        for file in files:
            try:
                kind = sniff(file, self.settings)
            except InputError as error:
                self.errors[file] = error.with_traceback(None)
            else:
                self.kinds[file] = kind

    def _skip(self, file: Path, why: object) -> None:
        self.skipped.append((file, str(why).removeprefix(f"{file}: ")))

    def take_listed(self) -> set[str]:
        """The files that the manifest names, and the measurements in the folders that it names."""
        claimed = set()
        for entry in self.entries.values():
            for named in entry.files:
                files = _files_in(named)
                self._sniff(files)
                claimed |= set(map(_same, files))
                for file in files:
                    if file != named and isinstance(self.errors.get(file), NotAMeasurement):
                        self._skip(file, self.errors[file])
                    else:
                        self.owners[file] = entry.module_id
        return claimed

    def take_unlisted(self, files: list[Path]) -> None:
        if self.entries and all(entry.files for entry in self.entries.values()):
            self.skipped += [(file, "not in the manifest.") for file in files]
            return
        self._sniff(files)
        kinds = {
            file: "trace" if self.kinds[file].trace else "spectrum" for file in self._measurements(files)
        }
        unreadable = [file for file in files if file in self.errors]
        # An unreadable file whose path differs from a measurement's only in its numbers is one of that kind.
        alike = {_unnumbered(file): kind for file, kind in kinds.items()} if unreadable else {}
        kinds |= {file: alike[_unnumbered(file)] for file in unreadable if _unnumbered(file) in alike}
        spelt = self._spelt_ids(kinds)
        spelt |= self._damaged([file for file in unreadable if file not in spelt], spelt)
        for file, module_id in self._unified(spelt).items():
            if module_id in self.entries and self.entries[module_id].files:
                self._skip(file, f"not among the files that the manifest lists for {module_id}.")
            else:
                self.owners[file] = module_id

    def _measurements(self, files: list[Path]) -> list[Path]:
        """The files that hold one module's measurement."""
        found = [file for file in files if file in self.kinds]
        timed = any(self.kinds[file].trace and not self.kinds[file].untimed for file in found)
        for file in found:
            kind = self.kinds[file]
            if kind.ids > 1:
                why = (
                    f"holds spectra of {kind.ids} ids. Save one file for each module, or use `battgrade fit`."
                )
                self._skip(file, why)
                self.notes.append(f"{file.name} was not used: it {why}")
                del self.kinds[file]
            elif kind.untimed and timed and self.settings.sample_period_s is None:
                # Among timed traces, this is either a summary table or a damaged trace. Its name will tell.
                self.errors[file] = NotAMeasurement(str(no_time_column(file)))
                del self.kinds[file]
        return [file for file in found if file in self.kinds]

    def _spelt_ids(self, files: dict[Path, str]) -> dict[Path, str]:
        within = {self._within(file): file for file in files}
        kinds = {name: files[file] for name, file in within.items()}
        lot = self.path.stem if self.path.is_file() else self.path.resolve().name
        try:
            return {within[name]: found for name, found in ids.infer(kinds, lot, self.entries).items()}
        except ids.AmbiguousIds as error:
            listed = {names.key(module_id): module_id for module_id in self.entries}
            found = {file: names.spans(name) & listed.keys() for name, file in within.items()}
            if any(len(keys) != 1 for keys in found.values()):
                raise InputError(f"{self.path}: {error}") from None
            return {file: listed[keys.pop()] for file, keys in found.items()}

    def _damaged(self, files: list[Path], spelt: dict[Path, str]) -> dict[Path, str]:
        """The ids of unreadable files that are named like the measurements or after a module. The rest are strays."""
        if not files:
            return {}
        counts = Counter(names.pattern(self._within(file), module_id) for file, module_id in spelt.items())
        patterns = [re.compile(each, re.IGNORECASE) for each, _ in counts.most_common(_MOST_PATTERNS) if each]
        known = {names.key(module_id): module_id for module_id in (*spelt.values(), *self.entries)}
        exported = {file.with_suffix("") for file in spelt}
        found = {}
        for file in files:
            name, error = self._within(file), self.errors[file]
            like = next((match[1] for each in patterns if (match := each.fullmatch(name.as_posix()))), None)
            if (
                like is None
                and not isinstance(error, NotAMeasurement)
                and file.with_suffix("") not in exported
            ):
                named = names.spans(name) & known.keys()
                like = known[named.pop()] if len(named) == 1 else None
            if like is None:
                self._skip(file, error)
            else:
                found[file] = like
        return found

    def _unified(self, spelt: dict[Path, str]) -> dict[Path, str]:
        """One spelling for each module: the manifest's, or else that of its first trace."""
        order = sorted(spelt, key=lambda file: not (file in self.kinds and self.kinds[file].trace))
        distinct = self._clashes(spelt)
        listed: dict[str, list[str]] = defaultdict(list)
        for module_id in self.entries:
            listed[names.key(module_id)].append(module_id)
        by_number = self._by_number()
        first: dict[str, str] = {}
        found = {}
        for file in order:
            own, key = spelt[file], names.key(spelt[file])
            if own in self.entries or key in distinct or len(listed.get(key, ())) > 1:
                found[file] = own
                continue
            if self.entries and key not in listed:
                # The manifest may have a longer form of the id: LF-007 for 007.
                longer = [
                    k for k in names.spans(self._within(file)) & listed.keys() if f"-{key}-" in f"-{k}-"
                ]
                key = longer[0] if len(longer) == 1 else by_number.get(key, key)
            found[file] = listed[key][0] if key in listed else first.setdefault(key, own)
        return found

    def _by_number(self) -> dict[str, str]:
        """The manifest's ids by their last part, if that is all that differs between them."""
        parts = [names.key(module_id).rpartition("-") for module_id in self.entries]
        return {part[2]: "".join(part) for part in parts} if len({part[0] for part in parts}) == 1 else {}

    def _clashes(self, spelt: dict[Path, str]) -> set[str]:
        """Keys that like files spell in two ways: cap_7 and cap_007 side by side are two modules."""
        first: dict[tuple[str, str], str] = {}
        keys = set()
        for file, own in spelt.items():
            if first.setdefault((names.key(own), str(file).replace(own, "")), own) != own:
                keys.add(names.key(own))
        return keys

    def check(self) -> None:
        if not self.owners and not self.entries:
            damaged = [
                each for each in self.skipped if not isinstance(self.errors.get(each[0]), NotAMeasurement)
            ]
            file, why = (damaged or self.skipped)[0]
            lead = "" if file == self.path else f"{self.path}: no file is a module's trace or spectrum. "
            raise InputError(f"{lead}{file}: {why}")
        traces = [kind for file in self.owners if (kind := self.kinds.get(file)) and kind.trace]
        if traces and all(kind.untimed for kind in traces) and self.settings.sample_period_s is None:
            raise no_time_column(f"{self.path}, in every trace")

    def modules(self) -> list[LotModule]:
        files: dict[str, list[Path]] = {module_id: [] for module_id in self.entries}
        for file, module_id in self.owners.items():
            files.setdefault(module_id, []).append(file)
        modules = [self._module(module_id, files[module_id]) for module_id in sorted(files, key=natural)]
        self._note("not in the manifest", [m for m in modules if self.entries and m.entry is None])
        self._note("with several traces", [m for m in modules if len(m.traces) > 1])
        if any(m.traces for m in modules) and any(m.spectra for m in modules):
            self._note("with a spectrum but no trace", [m for m in modules if m.spectra and not m.traces])
        return modules

    def _module(self, module_id: str, files: list[Path]) -> LotModule:
        kinds = [(file, self.kinds[file]) for file in files if file in self.kinds]
        return LotModule(
            module_id,
            self.entries.get(module_id),
            tuple(file for file, kind in kinds if kind.trace),
            tuple(file for file, kind in kinds if kind.spectrum),
            tuple((file, str(self.errors[file])) for file in files if file in self.errors),
            self.path if self.path.is_dir() else None,
        )

    def _note(self, what: str, modules: list[LotModule]) -> None:
        if modules:
            shown = ", ".join(module.module_id for module in modules[:5]) + (", …" if modules[5:] else "")
            self.notes.append(f"{len(modules)} module(s) {what}: {shown}.")
