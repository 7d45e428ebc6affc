"""A file's name taken apart: what tells of the test, and the fields that are left to name the module."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import PurePath

_GAP = "[-_ ]?"
_CAMEL = "(?-i:(?<=[a-z])(?=[A-Z]))"
_START, _END = rf"(?:(?<![^\W\d_])|{_CAMEL})", rf"(?:(?![^\W\d_])|{_CAMEL})"
LABEL = "(?:cell|module|modul|mod|battery|batt|bat|serial|sample|unit|dut|sn|id|no|nr|셀|모듈)"
HOLDER = "(?:batch|lot|tray|rack|pack|box|pallet|string|shelf|group|row|car|vehicle)"
WORDS = (
    "(?:dis)?charge|dis|char|d?chg|chrg|cap(?:acity)?|eis|[pg]eis|impedance|spectrum|spectra|hppc|ocv|dcir|"
    "pulses?|rest|relax|cycling|cycler|trace|retest|repeat|redo|again|copy|final|before|after|pre|post|raw|"
    "data|export|log|results?|test|용량|충전|방전|복사본"
)
# What file managers add to a copy's name.
COPY = re.compile(
    r"(?<![^\W_])(?:(?:copy|kopie|copie|c[oó]pia|kopia)(?:[ _]\(\d+\))?[ _](?:of|von|van|de|di|av)[ _]"
    r"|(?<=[ _(-])(?:copy|kopie|copie|c[oó]pia|kopia|копия)(?: \d(?![^\W_]))?(?![^\W_]))",
    re.IGNORECASE,
)
# Verdicts are no part of an id, even in capitals. What they and all other words mean is for grading to say.
VERDICT = re.compile(
    r"(?<![^\W_])(?:(?:no|not)[-_ ])?(?:do(?:[-_ ]?not|n'?t)[-_ ]?(?:use|charge|sell|ship)|swol+en|swell(?:ed|ing)"
    r"|bulg(?:ed|ing)|bloated|puff(?:ed|y)|leak(?:s|ed|ing|y)?|vented|damaged?|cracked|punctured|crushed|dented|broken"
    r"|burnt|burned|melted|corroded|overheated|shorted|fail(?:s|ed|ure)?|faulty|defect(?:ive)?|defekt|reject(?:s|ed)?"
    r"|scrap(?:ped)?|unsafe|suspect|quarantined?|(?<=\d[_ ])(?:bad|dead|junk|doa|nok|ng))(?![^\W_])",
    re.IGNORECASE,
)
COUNTED = "run|test|sweep|scan|trial|cycle|cyc|rep|repeat|retest|try|part|rev"
DATE = re.compile(
    r"(?<!\d)(?:20[0-4]\d([-_.]?)(?:0[1-9]|1[0-2])\1(?:0[1-9]|[12]\d|3[01])|[0-3]\d([-.])[0-3]\d\2(?:20[0-4]\d))"
    r"(?:[-_ T]?[0-2]\d([-_.:]?)[0-5]\d\3[0-5]\d|T[0-2]\d[-_.:]?[0-5]\d)?(?!\d)"
)
# Temperatures, C-rates, ratings and states of charge.
CONDITION = re.compile(
    rf"(?<![^\W_])(?:[mn](?=\d+deg))?\d{{1,2}}(?:[.p]\d+)?(?:{_GAP}deg{_GAP}c?|°c?|℃|c|ah)(?![^\W_])"
    rf"|{_START}(?:soc|temp){_GAP}\d{{1,3}}(?!\d)%?|(?<![^\W_])\d{{1,3}}(?:%|pct|soc){_END}",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    rf"{_START}(?:{COUNTED}){_GAP}\d+(?![^\W_])|\(\d+\)",
    re.IGNORECASE,
)
_CHANNEL = re.compile(rf"{_START}(?:channel|chan|ch){_GAP}\d+", re.IGNORECASE)
# EC-Lab appends the technique's number and name, and the channel.
_TECHNIQUE = re.compile(
    r"(?:_\d\d_[A-Z]{2,5})?_C[A-Z]?(\d\d)(?=\.mp[tr]$)|_\d\d_[A-Z]{2,5}_C[A-Z]?(\d\d)(?=\.\w+$)"
)
_WORD = re.compile(rf"{_START}(?:{WORDS}){_END}", re.IGNORECASE)
_FIELD = re.compile(
    rf"(?:(?<![^\W_])(?:{LABEL}|{HOLDER})[-_ .#]+(?=[^\W_]*\d|[^\W_](?![^\W_])))?[^\W_]+", re.IGNORECASE
)
_LABELLED = re.compile(rf"(?:{LABEL}(?:[-_ .#]+|(?=\d)|{_CAMEL})|m(?=\d))(?=[^\W_])", re.IGNORECASE)
_HELD = re.compile(rf"{HOLDER}(?:[-_ .#]+|(?=\d)|{_CAMEL})[^\W_]+", re.IGNORECASE)

RUN = re.compile(r"\d+|[^\W\d_]+")


@dataclass(frozen=True)
class Name:
    path: PurePath
    """Within the lot."""
    fields: tuple[str, ...]
    folders: int
    """How many of the fields come from folders."""
    dates: tuple[str, ...]
    channels: tuple[str, ...]
    counters: tuple[str, ...]
    """Numbers of runs, cycles and copies."""

    @classmethod
    def of(cls, path: PurePath) -> Name:
        text = _TECHNIQUE.sub(lambda match: f"_ch{match[1] or match[2]}", path.as_posix())
        # Maccor's extension is the channel.
        text = text.removesuffix(path.suffix) + (
            f"_ch{path.suffix[1:]}" if path.suffix[1:].isdecimal() else ""
        )
        text, found = VERDICT.sub("+", COPY.sub("+", text)), []
        for pattern in (DATE, CONDITION, _CHANNEL, _COUNTER, _WORD):
            found.append(tuple(match[0] for match in pattern.finditer(text)))
            text = pattern.sub("+", text) if found[-1] else text
        channels, counters = (tuple(re.sub(r"\D", "", each) for each in group) for group in found[2:4])
        folders = len(_FIELD.findall(text.rpartition("/")[0]))
        return cls(path, tuple(_FIELD.findall(text)), folders, found[0], channels, counters)

    @property
    def holders(self) -> tuple[str, ...]:
        """Fields such as tray2, within which modules may be numbered."""
        return tuple(field for field in self.fields if _HELD.fullmatch(field))

    def without_holders(self) -> Name:
        holders = self.holders
        folders = sum(field not in holders for field in self.fields[: self.folders])
        return replace(self, fields=tuple(f for f in self.fields if f not in holders), folders=folders)


def without_technique(name: str) -> str:
    """A file's name without its extension and what EC-Lab appends."""
    return PurePath(_TECHNIQUE.sub("", name)).stem


def after_label(field: str) -> str | None:
    """The 7 of Cell7, module_7 or M7. None for a field without such a label."""
    return field[label.end() :] if (label := _LABELLED.match(field)) else None


@lru_cache(maxsize=2**16)
def key(module_id: str) -> str:
    """What the spellings of one id share: Cell7, cell_07 and 007 are one module."""
    runs = RUN.findall(after_label(module_id) or module_id)
    return (
        "-".join(run.lstrip("0") or "0" if run.isdecimal() else run.casefold() for run in runs) or module_id
    )


def spans(path: PurePath) -> set[str]:
    """The keys of every stretch of a name that could be an id."""
    found = set()
    for part in CONDITION.sub("/", DATE.sub("/", path.as_posix().removesuffix(path.suffix))).split("/"):
        runs = list(RUN.finditer(part))
        found |= {key(part[a.start() : b.end()]) for i, a in enumerate(runs) for b in runs[i : i + 16]}
    return found


def pattern(path: PurePath, module_id: str) -> str | None:
    """A pattern for the names of other modules' like files, with the id as its group."""
    text, numeric = path.as_posix(), module_id.isdecimal()
    stem = text[: len(text) - len(path.suffix)]
    edges = [0, *(edge for run in RUN.finditer(stem) for edge in run.span()), len(stem)]
    edges += [match.start() for match in re.finditer(_CAMEL, stem)]
    size = len(module_id)
    own = [at for at in sorted(set(edges)) if stem.startswith(module_id, at) and at + size in edges]
    if not own:
        return None
    edges = [0, *(edge for at in own for edge in (at, at + size)), len(text)]
    between = [text[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True)]
    if numeric or not module_id.isalpha():
        like = r"\d+" if numeric else r"[^\W_]*\d[^\W_]*"
    else:
        # With nothing around an id of letters, only its length tells A.csv from notes.csv.
        worded = any(map(str.isalpha, "".join(between).removesuffix(path.suffix)))
        like = r"[^\W\d_]+" if worded and size > 2 else rf"[^\W\d_]{{{size}}}"
    first, *rest = (re.sub(r"\d+", r"\\d+", re.escape(part)) for part in between)
    return f"{first}({like})" + r"(?:\1)".join(rest)
