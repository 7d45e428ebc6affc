"""From `key=value` words to plain config values, through Hydra."""

from __future__ import annotations

import difflib
import itertools
import os
import typing
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from battgrade import presets
from battgrade.errors import ConfigError
from battgrade.settings import Settings, alternatives

_PACKAGED = "battgrade.conf"


@dataclass(frozen=True)
class Composer:
    """Composes one command's config. A user's `config_dir` is searched before the packaged configs."""

    schema: type[Settings]
    config_name: str
    config_dir: Path | None = None

    def expand(self, words: Sequence[str]) -> list[list[str]]:
        """The variants of a sweep, each as its own list of words."""
        return [list(variant) for variant in itertools.product(*(self._choices(word) for word in words))]

    def compose(self, words: Sequence[str]) -> dict[str, Any]:
        """The config as plain values, not yet checked against the schema."""
        with self._hydra():
            overrides: list[str] = []
            literals: dict[str, Any] = {}
            free_text: dict[str, str] = {}
            for word in words:
                key, value = _split(word)
                if word.startswith("~"):
                    overrides.append(word)
                elif options := _options(key.replace(".", "/")):
                    self._choose(key.replace(".", "/"), _unquote(value), options, overrides, free_text)
                elif self._is_text(key) and value != "null" and not self._is_list(key, value):
                    literals[key] = self._literal(key, value)
                else:
                    overrides.append(f"++{key}={value}")
            values = self._composed(overrides)
        for group, text in free_text.items():
            _merge_under(values, group, text)
        for key, value in literals.items():
            _parent(values, key.split("."))[key.rpartition(".")[2]] = value
        return values

    def groups(self) -> dict[str, list[str]]:
        """This command's config groups, with their choices."""
        keys = self.schema.all_keys()
        paths = {"/".join(key.split(".")[:depth]) for key in keys for depth in (1, 2)}
        if "instrument.driver" not in keys:  # the command only reads files
            paths.discard("instrument")
        with self._hydra():
            return {path: options for path in sorted(paths) if (options := _options(path))}

    @contextmanager
    def _hydra(self) -> Iterator[None]:
        if self.config_dir is not None and not self.config_dir.is_dir():
            raise ConfigError(f"--config-dir {self.config_dir}: there is no such folder.")
        with hydra.initialize_config_module(_PACKAGED, version_base="1.3"), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            if self.config_dir is not None:
                loader: Any = GlobalHydra.instance().config_loader()
                loader.get_search_path().prepend("user", f"file://{self.config_dir.resolve()}", anchor="main")
                loader.repository.initialize_sources(loader.get_search_path())
            try:
                yield
            except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
                lines = [line for line in str(error).split("Config search path")[0].splitlines() if line]
                raise ConfigError(
                    f"The config is not usable: {' '.join(map(str.strip, lines[:4]))}"
                ) from None

    def _composed(self, overrides: list[str]) -> dict[str, Any]:
        for override in overrides:
            if _parse(override).is_sweep_override():
                raise ConfigError(f"{override.lstrip('+')} has several values. Add -m to sweep over them.")
        config = hydra.compose(self.config_name, overrides)
        return typing.cast(
            dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        )

    def _choose(
        self, group: str, value: str, options: list[str], overrides: list[str], free_text: dict[str, str]
    ) -> None:
        """Pick a group's option. Any other value is a YAML file, or text for the schema (a circuit string)."""
        listed = self._has_default(group)
        if value in options:
            overrides.append(f"{'' if listed else '+'}{group}={value}")
        elif value.endswith((".yaml", ".yml")) or (group == "circuit" and any(map(str.isdigit, value))):
            overrides += [f"~{group}"] if listed else []
            free_text[group] = value
        elif all(part in options for part in value.split(",")):
            raise ConfigError(f"{group}={value} has several values. Add -m to sweep over them.")
        else:
            close = difflib.get_close_matches(value, options, n=1)
            hint = f"Did you mean {close[0]}? " if close else ""
            raise ConfigError(f"{group}={value} is not known. {hint}The choices are {', '.join(options)}.")

    def _has_default(self, group: str) -> bool:
        loader = GlobalHydra.instance().config_loader()
        defaults = loader.compute_defaults_list(f"{self.config_name}", [], hydra.types.RunMode.RUN)
        return group in defaults.overrides.known_choices

    def _kinds(self, key: str) -> set[Any]:
        field = self.schema.all_keys().get(key)
        return set(alternatives(field.annotation)) - {type(None)} if field else set()

    def _is_path(self, key: str) -> bool:
        return bool(self._kinds(key) & {Path, list[Path]})

    def _is_text(self, key: str) -> bool:
        """Paths and free text bypass Hydra's grammar, which trips on commas, brackets and most scripts."""
        return self._is_path(key) or self._kinds(key) == {str}

    def _is_list(self, key: str, value: str) -> bool:
        return list[Path] in self._kinds(key) and value.startswith("[") and not os.path.lexists(value)

    def _literal(self, key: str, value: str) -> str:
        text = _unquote(value)
        if self._is_path(key) and not text:
            raise ConfigError(f"{key}= is empty. Give a path.")
        return os.path.expanduser(text) if self._is_path(key) else text  # noqa: PTH111 (must not raise)

    def _choices(self, word: str) -> list[str]:
        key, value = _split(word)
        whole_path = self._is_path(key) and (key == "out" or os.path.lexists(value))
        if word.startswith("~") or whole_path:
            return [word]
        if self._is_text(key) or (key == "circuit" and not value.startswith(("glob(", "choice("))):
            return [f"{key}={part}" for part in _split_commas(value)]
        override = _parse(f"{key}={value}")
        if not override.is_sweep_override():
            return [word]
        with self._hydra():
            override.config_loader = GlobalHydra.instance().config_loader()
            return [f"{key}={choice}" for choice in override.sweep_string_iterator()]


def _options(group: str) -> list[str]:
    if group.startswith("hydra") or not group.replace("/", "_").isidentifier():
        return []
    return GlobalHydra.instance().config_loader().get_group_options(group)


def _parse(override: str) -> Any:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        word = override.lstrip("+")
        raise ConfigError(f"{word} cannot be parsed. Put text in inner quotes: \"key='value'\".") from None


def _split(word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if not equals and not word.startswith("~"):
        raise ConfigError(f"'{word}' is not of the form key=value.")
    return key.lstrip("+~"), value


def _unquote(value: str) -> str:
    quoted = len(value) >= 2 and value[0] == value[-1] and value[0] in "'\""
    return value[1:-1].replace("\\" + value[0], value[0]) if quoted else value


def _split_commas(value: str) -> list[str]:
    """Split at the commas that are outside quotes and brackets."""
    parts, depth, quote = [""], 0, ""
    for character in value:
        if character == "," and not depth and not quote:
            parts.append("")
            continue
        if character == quote:
            quote = ""
        elif character in "'\"" and not parts[-1]:
            quote = character
        elif not quote:
            depth += (character in "([") - (character in ")]")
        parts[-1] += character
    return parts


def _parent(values: dict[str, Any], path: Sequence[str]) -> dict[str, Any]:
    for name in path[:-1]:
        if not isinstance(values.get(name), dict):
            values[name] = {}
        values = values[name]
    return values


def _merge_under(values: dict[str, Any], group: str, text: str) -> None:
    """Fill a group from a YAML file or a circuit string, under the keys that the command line set."""
    path = group.split("/")
    parent = _parent(values, path)
    base = (
        presets.read_yaml(Path(text).expanduser()) if text.endswith((".yaml", ".yml")) else {"topology": text}
    )
    parent[path[-1]] = OmegaConf.to_container(OmegaConf.merge(base, parent.get(path[-1]) or {}))
