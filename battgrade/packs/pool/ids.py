"""Ids that differ, and may still name one module."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import polars as pl

from battgrade.packs.screen import NO_GRADE_YET

_TELLING_TAIL = 4  # Shorter tails also arise by chance, as 12 and B12 do.
_MOST_SHOWN = 5


def id_warnings(stock: pl.DataFrame) -> list[str]:
    """A sentence for ids that are the tail of another, and one for ids that differ only by case or spaces."""
    kinds = (
        (_tails(stock), "is the tail of another, as when a serial was cut short"),
        (_spellings(stock), "differs from another only by case or spaces"),
    )
    return [
        f"Warning: an id {cause}: {_listed(pairs)}. If such a pair is one module, give it one id."
        for found, cause in kinds
        if (pairs := sorted(found))
    ]


def hold_namesakes(stock: pl.DataFrame) -> pl.DataFrame:
    """Hold a module that may be unfit or gone under its other id."""
    barred = stock.filter(pl.col("barred") != NO_GRADE_YET)
    causes = dict(barred["module_id", "barred"].iter_rows())
    pairs = [*_spellings(stock), *(pair for pair in _tails(stock) if len(pair[0]) >= _TELLING_TAIL)]
    found = {
        name: f"It may be the same module as {other}, which is not placed ({causes[other]}). Give it one id in "
        "every table, or give same_id=distinct if they are two modules."
        for pair in pairs
        for name, other in (pair, pair[::-1])
        if other in causes
    }
    sentence = pl.col("module_id").replace_strict(found, default=None, return_dtype=pl.String)
    cause = pl.when(sentence.is_not_null()).then(pl.lit("doubtful id"))
    return stock.with_columns(barred=pl.coalesce("barred", cause), held=pl.coalesce("held", sentence))


def _squashed(name: str) -> str:
    return re.sub(r"\s", "", name).casefold()


def _by_spelling(stock: pl.DataFrame) -> dict[str, list[str]]:
    names = defaultdict(list)
    for name in stock["module_id"].sort():
        names[_squashed(name)].append(name)
    return names


def _spellings(stock: pl.DataFrame) -> Iterator[tuple[str, str]]:
    for names in _by_spelling(stock).values():
        yield from combinations(names, 2)


def _tails(stock: pl.DataFrame) -> Iterator[tuple[str, str]]:
    """Each short id with the long one. A counter that has grown by a digit, as from 7 to 17, is no such pair."""
    names, run = _by_spelling(stock), dict(stock["module_id", "run"].iter_rows())
    for whole, longer in names.items():
        for cut in (cut for cut in range(1, len(whole)) if whole[cut:] in names):
            head, short = whole[:cut].rstrip("0"), names[whole[cut:]][0]
            within_a_number = head[-1:].isdigit() and whole[cut].isdigit()
            if run[short] == run[longer[0]]:
                alike = len(short) >= _TELLING_TAIL and not within_a_number
            else:
                alike = len(short) >= _TELLING_TAIL or not within_a_number
            if alike and not head.endswith("/"):  # same_id=distinct makes names such as run/id.
                yield short, longer[0]


def _listed(pairs: list[tuple[str, str]]) -> str:
    more = f", and {len(pairs) - _MOST_SHOWN} more pairs" if len(pairs) > _MOST_SHOWN else ""
    return ", ".join(f"'{one}' and '{other}'" for one, other in pairs[:_MOST_SHOWN]) + more
