"""Runs jobs through Hydra's own launcher and sweeper.

Hydra sees only the keys that vary. Each job composes its whole config itself, so paths stay as they were typed.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from battgrade import presets
from battgrade.cli.hydra_keys import HydraKeys
from battgrade.errors import BattgradeError, ConfigError

_NAME = "battgrade_sweep"


class _Ended(BaseException):
    """Hydra would catch any ordinary exception, and go on to the next job."""


def launch(
    job: Callable[[int, list[str]], Any], root: Path, given: HydraKeys, keys: list[str], swept: list[str]
) -> None:
    """`job` gets its number, and its own value of each of `keys` as words."""
    plugins = {
        name: node for name, node in (("launcher", given.launcher), ("sweeper", given.sweeper)) if node
    }
    groups = dict.fromkeys(plugins) | {"job_logging": "none", "hydra_logging": "none"}
    sweep = {"dir": str(root).replace("${", "\\${"), "subdir": "."}
    node: dict[str, Any] = {
        "defaults": [*({f"override hydra/{group}": choice} for group, choice in groups.items())],
        "hydra": plugins | {"sweep": sweep, "output_subdir": None},
    }
    node["defaults"].insert(0, "_self_")
    for key in keys:
        node = presets.merged(node, presets.nested(key.lstrip("+").split("."), None))
    ConfigStore.instance().store(_NAME, node)
    task = partial(_task, job, presets.sites())
    try:
        with (
            mock.patch.object(
                sys, "argv", ["battgrade", "--multirun", *(word.lstrip("+") for word in swept)]
            ),
            mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            hydra.main(config_path=None, config_name=_NAME, version_base="1.3")(lambda config: task(config))()
    except _Ended as ended:
        raise ended.args[0] from None
    except (HydraException, ValueError, NotImplementedError, TypeError) as error:
        raise ConfigError(f"Hydra's sweep failed: {' '.join(str(error).split())[:300]}") from None
    finally:
        (root / "multirun.yaml").unlink(missing_ok=True)


def _task(job: Callable[[int, list[str]], Any], sites: tuple[Path, ...], config: DictConfig) -> Any:
    own = HydraConfig.get()
    GlobalHydra.instance().clear()
    try:
        with presets.searching(*sites):
            return job(own.job.num, list(own.overrides.task))
    except BattgradeError as error:
        raise _Ended(error) from None
