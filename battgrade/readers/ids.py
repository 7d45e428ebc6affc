"""Modules' ids from the names of their files.

The parts of a name that tell of the test (dates, temperatures, rates, repeats, words such as "charge") are
set aside. The id is what still differs between like files. Where that leaves a doubt, we refuse.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePath

from battgrade.errors import InputError

_GAP = "[-_ ]?"
_START, _END = r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))", r"(?![^\W\d_])"
_LABEL = "(?:cell|module|modul|mod|battery|batt|bat|serial|sample|unit|dut|sn|id|no|nr|셀|모듈)"
_HOLDER = "(?:batch|lot|tray|rack|pack|box|pallet|string|shelf|group|row|car|vehicle)"
_WORDS = (
    "(?:dis)?charge|dis|char|d?chg|chrg|cap(?:acity)?|eis|[pg]eis|impedance|spectrum|spectra|hppc|ocv|dcir|"
    "pulses?|rest|relax|cycling|cycler|trace|retest|repeat|redo|again|copy|final|before|after|pre|post|raw|"
    "data|export|log|results?|test|용량|충전|방전|복사본"
)
_DATE = re.compile(
    r"(?<!\d)(?:20[0-4]\d([-_.]?)(?:0[1-9]|1[0-2])\1(?:0[1-9]|[12]\d|3[01])|[0-3]\d([-.])[0-3]\d\2(?:20[0-4]\d))"
    r"(?:[-_ T]?[0-2]\d([-_.:]?)[0-5]\d\3[0-5]\d|T[0-2]\d[-_.:]?[0-5]\d)?(?!\d)"
)
_CONDITION = re.compile(
    rf"(?<![^\W_])(?:[mn](?=\d+deg))?\d{{1,2}}(?:[.p]\d+)?(?:{_GAP}deg{_GAP}c?|°c?|℃|c|ah)(?![^\W_])"
    rf"|{_START}(?:soc|temp){_GAP}\d{{1,3}}(?!\d)%?|(?<![^\W_])\d{{1,3}}(?:%|pct|soc){_END}"
    rf"|{_START}(?:cycle|cyc|rep|repeat|retest|try|part|rev){_GAP}\d{{1,4}}(?![^\W_])",
    re.IGNORECASE,
)
# These number a module's tests, unless nothing else differs.
_COUNTER = re.compile(rf"{_START}(?:run|test|sweep|scan|trial){_GAP}\d+(?![^\W_])|\(\d+\)", re.IGNORECASE)
_CHANNEL = re.compile(rf"{_START}(?:channel|chan|ch){_GAP}\d+|_\d\d_[A-Z]{{2,5}}_C[A-Z]?\d+$", re.IGNORECASE)
_WORD = re.compile(rf"{_START}(?:{_WORDS}){_END}", re.IGNORECASE)
_FIELD = re.compile(
    rf"(?:(?<![^\W_])(?:{_LABEL}|{_HOLDER})[-_ .#]+(?=[^\W_]*\d|[^\W_](?![^\W_])))?[^\W_]+", re.I
)
_RUN = re.compile(r"\d+|[^\W\d_]+")
_LABELLED = re.compile(rf"(?:{_LABEL}(?:[-_ .#]+|(?=\d)|(?-i:(?<=[a-z])(?=[A-Z])))|m(?=\d))(?=[^\W_])", re.I)
_HELD = re.compile(rf"{_HOLDER}[\W_]*[^\W_]+", re.IGNORECASE)


class AmbiguousIds(InputError):
    """The names do not show which files belong to which module."""


@lru_cache(maxsize=2**16)
def key(module_id: str) -> str:
    """What spellings of one id share: Cell7, cell_07 and 007 are one module."""
    bare = module_id[label.end() :] if (label := _LABELLED.match(module_id)) else module_id
    runs = [run.lstrip("0") or "0" if run.isdecimal() else run.casefold() for run in _RUN.findall(bare)]
    return "-".join(runs) or module_id


@dataclass(frozen=True)
class _Name:
    path: PurePath
    kind: str
    text: str
    """The path within the lot, without its extension."""
    fields: tuple[str, ...]
    folders: int
    """How many of the fields come from folders."""


def _fields(text: str, counters: bool = False) -> tuple[tuple[str, ...], int]:
    for pattern in (_DATE, _CONDITION, *(() if counters else (_CHANNEL, _COUNTER)), _WORD):
        text = pattern.sub("+", text)
    return tuple(_FIELD.findall(text)), len(_FIELD.findall(text.rpartition("/")[0]))


def _name(path: PurePath, kind: str) -> _Name:
    text = path.as_posix().removesuffix(path.suffix)
    return _Name(path, kind, text, *_fields(text))


def infer(kinds: Mapping[PurePath, str], lot: str, listed: Collection[str] = ()) -> dict[PurePath, str]:
    """Each file's id as its name spells it. `kinds` tells which files are alike, and `listed` are known ids."""
    families: dict[tuple[str, int, int], list[_Name]] = defaultdict(list)
    for path, kind in kinds.items():
        name = _name(path, kind)
        families[kind, len(name.fields), name.folders].append(name)
    ids: dict[PurePath, str] = {}
    known = {key(module_id) for module_id in listed}
    columns = [(family, _varying([name.fields for name in family])) for family in families.values()]
    # Plain families first, since their ids are evidence for the others.
    columns.sort(key=lambda pair: (not pair[1], len(pair[1]), -len(pair[0])))
    for family, varying in columns:
        others = {key(id_) for each, cols in columns if each is not family for c in cols for id_ in c.ids}
        varying = varying or _counters(family)
        if varying:
            found = _choose(family, varying, known, others)
            _check_channels(family, found, varying)
            known |= {key(module_id) for module_id in found}
            ids |= {name.path: module_id for name, module_id in zip(family, found, strict=True)}
    alone = [name for family in families.values() for name in family if name.path not in ids]
    return ids | _without_peers(alone, known, lot)


@dataclass(frozen=True)
class _Column:
    """One field that differs within a family."""

    position: int
    whole: list[str]
    ids: list[str]
    """Without the runs that all files share."""

    @property
    def unique(self) -> bool:
        return len(set(self.ids)) == len(self.ids)

    @property
    def labelled(self) -> bool:
        return all(_LABELLED.match(field) for field in self.whole)


def _varying(rows: Sequence[tuple[str, ...]]) -> list[_Column]:
    columns: list[_Column] = []
    for position, fields in enumerate(zip(*rows, strict=True)):
        if len({field.casefold() for field in fields}) > 1:
            column = _Column(position, list(fields), _differing(fields))
            # A module's folder and its file often say the same.
            if not any(list(map(key, column.ids)) == list(map(key, other.ids)) for other in columns):
                columns.append(column)
    return columns


def _differing(fields: Sequence[str]) -> list[str]:
    runs = [list(_RUN.finditer(field)) for field in fields]
    fewest = min(map(len, runs))

    def shared(index: int) -> bool:
        return len({each[index][0].casefold() for each in runs}) == 1

    # A serial number that mixes letters and digits stays whole.
    if any(len(each) != fewest for each in runs) or sum(not shared(index) for index in range(fewest)) > 1:
        labels = [_LABELLED.match(field) for field in fields]
        return [field[label.end() :] if label else field for field, label in zip(fields, labels, strict=True)]
    index = next((index for index in range(fewest) if not shared(index)), fewest - 1)
    return [each[index][0] for each in runs]


def _counters(family: list[_Name]) -> list[_Column]:
    """Where only channels or runs differ, they are the ids; unless they are runs of one labelled module."""
    labelled = any(_LABELLED.match(field) for field in family[0].fields)
    if labelled and len({tuple(_CHANNEL.findall(name.text)) for name in family}) == 1:
        return []
    rows = [tuple(_RUN.findall("+".join(_counters_in(name.text)))) for name in family]
    varying = _varying(rows) if len(set(map(len, rows))) == 1 else []
    if len(set(rows)) > 1 and (len(varying) != 1 or len(set(rows)) < len({_words(n) for n in family}) > 0):
        raise _ambiguous(family, "their channel and run numbers do not tell the modules apart")
    if (
        not varying
        and not labelled
        and len({match[0] for n in family for match in _DATE.finditer(n.text)}) > 1
    ):
        raise _ambiguous(family, "they differ only in their dates")
    return varying


def _counters_in(text: str) -> list[str]:
    return _CHANNEL.findall(text) + _COUNTER.findall(_DATE.sub("+", text))


def _words(name: _Name) -> str:
    """The name without the words for its kind of test."""
    return _WORD.sub(
        "", _CONDITION.sub("", _COUNTER.sub(lambda match: "".join(filter(str.isdigit, match[0])), name.text))
    )


def _choose(family: list[_Name], varying: list[_Column], known: set[str], others: set[str]) -> list[str]:
    evidence = known or others
    if len(varying) == 1:
        return _spelling(varying[0], known | others)
    joined = ["-".join(parts) for parts in zip(*(column.whole for column in varying), strict=True)]
    held = [column for column in varying if all(_HELD.fullmatch(field) for field in column.whole)]
    labelled = [column for column in varying if column.labelled]
    if len(labelled) == 1 and labelled[0].unique:
        return _spelling(labelled[0], known | others)
    if held and len(held) >= len(varying) - 1:
        return next((column.ids for column in varying if column.unique), joined)
    if _share(joined, known) > 0.5:
        return joined
    # Both kinds of file may number their repeats alike, so only ids already settled can excuse a repeat.
    matching = [c for c in varying if _share(c.ids, evidence) >= 0.5 and (known or c.unique)]
    matching = [column for column in matching if column.labelled] or matching
    best = max((len({key(each) for each in c.ids} & evidence) for c in matching), default=0)
    matching = [c for c in matching if len({key(each) for each in c.ids} & evidence) == best]
    if len(matching) == 1 and (matching[0].unique or not _has_rival(matching[0], varying, family)):
        return _spelling(matching[0], evidence)
    unique = [column for column in varying if column.unique]
    if unique and not labelled:
        in_folder = [column for column in unique if column.position < family[0].folders]
        return (in_folder or unique)[0].ids if len(in_folder or unique) == 1 else joined
    raise _ambiguous(family, "more than one part of their names differs")


def _has_rival(chosen: _Column, varying: list[_Column], family: list[_Name]) -> bool:
    """Files that share an id may differ in a repeat's number, but not in a folder or a word."""
    return any(
        column.position < min(family[0].folders, chosen.position)
        or not all(each.isdecimal() or len(each) == 1 for each in column.ids)
        for column in varying
        if column is not chosen
    )


def _share(ids: list[str], evidence: set[str]) -> float:
    keys = {key(each) for each in ids}
    return len(keys & evidence) / min(len(keys), len(evidence)) if evidence else 0.0


def _spelling(column: _Column, evidence: set[str]) -> list[str]:
    """A1 and A2 are modules 1 and 2, unless other files know them as A1 and A2."""
    return column.whole if _share(column.whole, evidence) > _share(column.ids, evidence) else column.ids


def _check_channels(family: list[_Name], ids: list[str], varying: list[_Column]) -> None:
    if any(column.labelled for column in varying):
        return
    channels: dict[str, list[str]] = {}
    for name, module_id in zip(family, ids, strict=True):
        found = [each for each in _CHANNEL.findall(name.text) if each[0] != "_"]
        if channels.setdefault(module_id, found) != found:
            raise _ambiguous(family, f"'{module_id}' is on several channels")


def _without_peers(names: list[_Name], known: set[str], lot: str) -> dict[PurePath, str]:
    """Ids for files with no like file to differ from: one module's files, or an odd one out."""
    numbers = [
        [run for field in name.fields for run in _RUN.findall(field) if run.isdecimal()] for name in names
    ]
    counts = Counter(each for runs in numbers for each in set(map(key, runs)))
    ids = {}
    for name, runs in zip(names, numbers, strict=True):
        labelled = [field[label.end() :] for field in name.fields if (label := _LABELLED.match(field))]
        parts = dict.fromkeys([*name.fields, *runs])
        matching = {key(part): part for part in parts if key(part) in known}
        if len(matching) > 1 and not labelled:
            raise _ambiguous([name], f"it may be module {' or '.join(matching.values())}")
        common = [run for run in runs if counts[key(run)] == len(names)]
        # A number that stands alone is likelier the id than one in a type's name, such as A123.
        apart = [run for run in runs if run in name.fields]
        options = [labelled, list(matching.values()), [r for r in common if r in apart], apart, common, runs]
        unnumbered = name.text if known else "-".join(name.fields[: name.folders]) or lot
        ids[name.path] = next((option[-1] for option in options if option), unnumbered)
    if (
        not known
        and len({key(ids[name.path]) for name, runs in zip(names, numbers, strict=True) if runs}) == 1
    ):
        only = next(ids[name.path] for name, runs in zip(names, numbers, strict=True) if runs)
        return ids | {name.path: only for name in names if not name.fields}
    return ids


def _ambiguous(family: list[_Name], why: str) -> AmbiguousIds:
    shown = ", ".join(name.path.as_posix() for name in family[:3])
    return AmbiguousIds(
        f"cannot tell the modules' ids from names such as {shown}: {why}. "
        "Add a manifest.csv with the columns module_id and file."
    )


def spans(path: PurePath) -> set[str]:
    """The keys of every stretch of a name that could be an id."""
    found = set()
    for part in _CONDITION.sub("/", _DATE.sub("/", path.as_posix().removesuffix(path.suffix))).split("/"):
        runs = list(_RUN.finditer(part))
        found |= {key(part[a.start() : b.end()]) for i, a in enumerate(runs) for b in runs[i : i + 16]}
    return found


def pattern(path: PurePath, module_id: str) -> str | None:
    """A pattern for the names of like files of other modules, with the id as its group."""
    text = path.as_posix()
    own = list(re.finditer(rf"(?<!\d){re.escape(module_id)}(?!\d)", text[: len(text) - len(path.suffix)]))
    if not module_id.isdecimal():
        own = [
            m for m in own if not (text[m.start() - 1 : m.start()].isalpha() or text[m.end() :][:1].isalpha())
        ]
    if not own:
        return None
    size = len(module_id)
    like = (
        r"\d+"
        if module_id.isdecimal()
        else rf"[^\W_]{{{size}}}"
        if module_id.isalpha()
        else r"[^\W_]*\d[^\W_]*"
    )
    edges = [0, *(edge for match in own for edge in match.span()), len(text)]
    between = [
        re.sub(r"\d+", r"\\d+", re.escape(text[a:b])) for a, b in zip(edges[::2], edges[1::2], strict=True)
    ]
    return f"{between[0]}({like})" + r"(?:\1)".join(between[1:])
