"""A list of ids as people give it: typed, or in a file. Every id stays text."""

from __future__ import annotations

import os
import re
from pathlib import Path

from battgrade.errors import ConfigError, InputError

_ITEM = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]*?))\s*(?:,|$)""")
_FILES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".parquet")
_PLAIN = (".csv", ".tsv", ".txt")


def file_of(given: str) -> Path | None:
    return Path(os.path.expanduser(given)) if given.lower().endswith(_FILES) else None  # noqa: PTH111 (must not raise)


def ids_of(key: str, given: str) -> list[str]:
    """From `a`, `a,b`, `[a,'b,c']`, or a file with a `module_id` column or one id on each line."""
    if (path := file_of(given)) is not None:
        ids = _read(key, path)
    else:
        inner = given[1:-1] if given.startswith("[") and given.endswith("]") else given
        ids = ["".join(parts) for parts in _ITEM.findall(inner)]
    if not (ids := list(dict.fromkeys(filter(None, ids)))):
        raise ConfigError(f"{key}={given} names no module. Give ids, as in {key}=[M001,M002].")
    return ids


def _read(key: str, path: Path) -> list[str]:
    from battgrade.readers.tables import table, text

    if not path.is_file():
        raise InputError(f"{key}={path}: there is no such file.")
    try:
        return table.read_table(path, ["module_id"], required=["module_id"])["module_id"].to_list()
    except InputError:
        if path.suffix.lower() not in _PLAIN:
            raise
        lines = [line.strip() for line in text.decode(path, path.read_bytes()).data.decode().splitlines()]
        if any(re.search("[,;\t]", line) for line in lines):
            raise
        return lines
