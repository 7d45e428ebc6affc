"""What commands share: the base of their schemas, and their output folder."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable
from datetime import datetime
from pathlib import Path

from battgrade.errors import ConfigError
from battgrade.settings import Settings
from battgrade.store.run import start_run


class CommandConfig(Settings):
    """The keys of every command."""

    out: Path
    """The output folder. By default a new dated one under outputs/."""


def new_folder(command: str) -> Path:
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{command}"
    folders = (Path("outputs", stem if count == 1 else f"{stem}-{count}") for count in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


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
