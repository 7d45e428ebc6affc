"""Hydra's own keys. Each is honoured or refused, and none is ignored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from battgrade.errors import ConfigError

_OF_THIS_CALL = ("runtime", "overrides", "job.config_name", "job.override_dirname")
_HONOURED = ("launcher", "sweeper", "mode", "searchpath", "run.dir", "sweep.dir")
# These ask for what battgrade does anyway.
_AS_WE_DO = {"job.chdir": False, "output_subdir": None}
_NO_LOGGING = {"job_logging": ("none", "disabled"), "hydra_logging": ("none", "disabled")}


@dataclass(frozen=True)
class HydraKeys:
    """What the user has changed of Hydra's own config."""

    launcher: dict[str, Any] | None = None
    sweeper: dict[str, Any] | None = None
    grid: list[str] = field(default_factory=list)
    """The words that `hydra.sweeper.params` adds, where the sweeper is the plain one."""
    multirun: bool = False
    run_dir: str | None = None
    sweep_dir: str | None = None
    folders: list[Path] = field(default_factory=list)

    @classmethod
    def of(cls, given: dict[str, Any], usual: dict[str, Any]) -> HydraKeys:
        """Both are the whole `hydra` node, unresolved."""
        choices = given["runtime"]["choices"]
        quiet = [group for group, names in _NO_LOGGING.items() if choices.get(f"hydra/{group}") in names]
        changed = dict(_changes(given, usual))
        for key, value in changed.items():
            is_known = any(f"{key}.".startswith(f"{each}.") for each in (*_OF_THIS_CALL, *_HONOURED, *quiet))
            if not is_known and (key not in _AS_WE_DO or value != _AS_WE_DO[key]):
                raise ConfigError(
                    f"hydra.{key} is not supported. Of Hydra's own keys, battgrade takes "
                    f"{', '.join(f'hydra.{each}' for each in _HONOURED)}."
                )
        sweeper, is_plain = given["sweeper"], given["sweeper"]["_target_"] == usual["sweeper"]["_target_"]
        if is_plain and sweeper | {"params": None} != usual["sweeper"]:
            raise ConfigError("Of the plain sweeper's keys, battgrade takes only hydra.sweeper.params.")
        return cls(
            launcher=None if given["launcher"] == usual["launcher"] else given["launcher"],
            sweeper=None if is_plain else sweeper,
            grid=[f"{key}={value}" for key, value in (sweeper["params"] or {}).items()] if is_plain else [],
            multirun=given["mode"] == "MULTIRUN",
            run_dir=changed.get("run.dir"),
            sweep_dir=changed.get("sweep.dir"),
            folders=[
                Path(each.removeprefix("file://"))
                for each in given["searchpath"]
                if not each.startswith("pkg://")
            ],
        )


def _changes(given: Any, usual: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(given, dict) and isinstance(usual, dict):
        for name in dict.fromkeys([*given, *usual]):
            yield from _changes(given.get(name), usual.get(name), f"{key}.{name}".lstrip("."))
    elif given != usual:
        yield key, given
