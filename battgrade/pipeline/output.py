"""What commands share: the base of their schemas, their output folder and their terminal lines."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from battgrade.errors import ConfigError
from battgrade.settings import Settings
from battgrade.store.run import start_run

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class CommandConfig(Settings):
    """The keys of every command."""

    out: Path
    """The output folder. By default a new dated one under outputs/."""


def open_output(
    command: str, config: CommandConfig, inputs: Iterable[Path] = (), writes: Collection[str] = ()
) -> Path:
    """Start the output folder, once the inputs are known to be usable.

    `inputs` are the files and folders that the command reads, and `writes` the stems of the files that it
    will write, so that an input is never written over.
    """
    inputs = list(inputs)
    require_apart(config, inputs, writes)
    start_run(config.out, command, config.model_dump(mode="json"), inputs)
    return config.out


def require_apart(config: CommandConfig, inputs: Iterable[Path], writes: Collection[str]) -> None:
    out = config.out.resolve()
    for path in inputs:
        stem_taken = path.stem.lower() in {*writes, "config", "run"}
        if path.resolve() == out or (stem_taken and path.resolve().parent == out):
            raise ConfigError(f"out={config.out} would write over the input {path}. Choose another folder.")


def printable(text: str) -> str:
    """Text without the control characters that a terminal would act on."""
    return _CONTROL_CHARACTERS.sub("?", text)


def say(text: str) -> None:
    _write(sys.stdout, text)


def warn(text: str) -> None:
    _write(sys.stderr, text)


def _write(stream: TextIO, text: str) -> None:
    """One write, so that threads' lines do not mix. A closed terminal or pipe must not end a night's run."""
    with suppress(OSError):
        stream.write(f"{printable(text)}\n")
        stream.flush()
