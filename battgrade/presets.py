"""The packaged YAML presets, for callers that do not go through Hydra."""

from __future__ import annotations

from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import yaml

from battgrade.errors import ConfigError


def names(group: str) -> list[str]:
    """The presets in a config group such as `circuit` or `estimator/soc`."""
    entries = files("battgrade.conf").joinpath(*group.split("/")).iterdir()
    return sorted(entry.name.removesuffix(".yaml") for entry in entries if entry.name.endswith(".yaml"))


def load(group: str, name: str | Path) -> dict[str, Any]:
    """A packaged preset by name, or a user's own by the path of its YAML file."""
    if name in names(group):
        return read_yaml(files("battgrade.conf").joinpath(*group.split("/"), f"{name}.yaml"))
    if str(name).endswith((".yaml", ".yml")):
        return read_yaml(Path(name).expanduser())
    raise ConfigError(f"{group}={name} is not known. Choose from {', '.join(names(group))}.")


def read_yaml(path: Path | Traversable) -> dict[str, Any]:
    """A YAML mapping, in UTF-8 or marked UTF-16."""
    try:
        values = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}).") from None
    except yaml.YAMLError as error:
        raise ConfigError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(values, dict | None):
        raise ConfigError(f"{path}: expected lines of the form `key: value`.")
    return values or {}
