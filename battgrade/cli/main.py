"""The `battgrade` command: picks the command, composes its config and turns errors into exit statuses."""

from __future__ import annotations

import argparse
import difflib
import io
import itertools
import os
import sys
from collections.abc import Sequence
from datetime import datetime
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml

from battgrade import records
from battgrade.cli import usage
from battgrade.cli.compose import Composer
from battgrade.cli.hints import flag_mistake, key_hint, require_keys
from battgrade.errors import BattgradeError, ConfigError, InputError, Stopped
from battgrade.pipeline.output import say, warn
from battgrade.store.files import write_json
from battgrade.store.run import is_run

SWEEP_FILE = "sweep.json"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return execute(argv)[0]
    except KeyboardInterrupt:
        warn("battgrade: interrupted.")
        return 1


def execute(argv: Sequence[str] | None) -> tuple[int, BattgradeError | None]:
    """The exit status, and the error that ended the command, if one did."""
    try:
        return _dispatch(_arguments(sys.argv[1:] if argv is None else argv)), None
    except BattgradeError as error:
        return _report(error), error


class _FlagParser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        raise ConfigError(f"{message}. `battgrade --help` lists the flags.")


def _parser() -> argparse.ArgumentParser:
    parser = _FlagParser(prog="battgrade", add_help=False, allow_abbrev=False)
    parser.add_argument("words", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=Path)
    parser.add_argument("-cn", "--config-name")
    parser.add_argument("-c", "--cfg", choices=["job"])
    return parser


def _arguments(argv: Sequence[str]) -> argparse.Namespace:
    args, unknown = _parser().parse_known_intermixed_args(argv)
    if unknown:
        raise ConfigError(flag_mistake(argv, unknown))
    return args


def _dispatch(args: argparse.Namespace) -> int:
    if args.version:
        say(f"battgrade {version('battgrade')}")
        return 0
    name, words = _command(args.words)
    if args.help and name is None:
        say(usage.overview())
        return 0
    name = name or "grade"
    command = import_module(f"battgrade.cli.commands.{name}")
    composer = Composer(_schema(command), args.config_name or name, args.config_dir)
    if args.help:
        say(usage.command_help(name, composer))
        return 0
    require_keys(words, _schema(command).all_keys())
    if args.cfg:
        for variant in composer.expand(words) if args.multirun else [words]:
            config = _schema(command).parse(_with_out(composer.compose(variant), name, command))
            say(
                yaml.safe_dump(
                    config.model_dump(mode="json"), sort_keys=False, allow_unicode=True, explicit_start=True
                )
            )
        return 0
    if args.multirun:
        return _sweep(name, command, composer, words)
    return _run(command, _schema(command).parse(_with_out(composer.compose(words), name, command)))


def _command(words: list[str]) -> tuple[str | None, list[str]]:
    if not words or "=" in words[0] or words[0].startswith("~"):
        return None, words
    if words[0] not in usage.COMMANDS:
        close = difflib.get_close_matches(words[0], usage.COMMANDS, n=1)
        hint = f"Did you mean {close[0]}?" if close else "`battgrade --help` lists them."
        if words[0] == "input" or not close or os.path.lexists(words[0]):
            hint += f" {key_hint(words, ('input', 'out', 'module'))}"
        raise ConfigError(f"'{words[0]}' is not a command. {hint}")
    return words[0], words[1:]


def _with_out(values: dict[str, Any], name: str, command: ModuleType) -> dict[str, Any]:
    if "out" not in _schema(command).model_fields or values.get("out"):
        return values
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}"
    folders = (Path("outputs", stem if count == 1 else f"{stem}-{count}") for count in itertools.count(1))
    return values | {"out": next(folder for folder in folders if not folder.exists())}


def _run(command: ModuleType, config: Any, *more: Any) -> int:
    _warn_of_module(command, config)
    try:
        status: int = command.run(config, *more)
    except OSError as error:
        raise BattgradeError(f"{error.filename or 'A file'}: {error.strerror or error}.") from error
    if (out := getattr(config, "out", None)) is not None and is_run(out):
        say(f"Results: {out}")
    return status


def _warn_of_module(command: ModuleType, config: Any) -> None:
    """`grade` is left out, as it keeps these warnings with its results and shows them itself."""
    module = getattr(config, "module", None)
    if isinstance(module, records.ModuleType) and not command.__name__.endswith(".grade"):
        for doubt in module.doubts():
            warn(f"Warning: {doubt}")


def _report(error: BattgradeError) -> int:
    warn(f"battgrade: {error}")
    return 2 if isinstance(error, ConfigError | InputError) else 1


def _sweep(name: str, command: ModuleType, composer: Composer, words: list[str]) -> int:
    """Run each variant into `out/0`, `out/1` and so on. One that fails does not end the sweep."""
    if "out" not in _schema(command).model_fields:
        raise ConfigError(f"`{name}` has nothing to sweep. Leave out -m.")
    variants = composer.expand(words)
    shared = set(variants[0]).intersection(*variants)
    root = Path(_with_out(composer.compose([w for w in variants[0] if w in shared]), name, command)["out"])
    configs: list[Any] = []
    for index, variant in enumerate(variants):
        try:
            configs.append(_schema(command).parse(composer.compose(variant) | {"out": root / str(index)}))
        except BattgradeError as error:
            configs.append(error)
    if all(isinstance(config, BattgradeError) for config in configs):
        raise configs[0]
    outcomes: list[dict[str, Any]] = []
    for index, (variant, config) in enumerate(zip(variants, configs, strict=True)):
        own = [word for word in variant if word not in shared]
        say(f"Variant {index + 1} of {len(variants)}: {' '.join(own)}")
        outcomes.append({"folder": str(index), "overrides": own} | _variant(command, config, configs[:index]))
        write_json(root / SWEEP_FILE, {"format_version": 1, "command": name, "variants": outcomes})
    statuses = [outcome["status"] for outcome in outcomes]
    say(f"Sweep: {statuses.count(0)} of {len(statuses)} variants went through. Results: {root}")
    return 2 if set(statuses) == {2} else int(any(statuses))


def _variant(command: ModuleType, config: Any, earlier: list[Any]) -> dict[str, Any]:
    try:
        if isinstance(config, BattgradeError):
            raise config
        usable = [each for each in earlier if isinstance(each, _schema(command))]
        more = [usable] if getattr(command, "SHARES_MEASUREMENTS", False) else []
        return {"status": _run(command, config, *more), "error": None}
    except Stopped:
        raise
    except BattgradeError as error:
        return {"status": _report(error), "error": str(error)}
    except Exception as error:
        failure = BattgradeError(f"unexpected {type(error).__name__}: {error}")
        return {"status": _report(failure), "error": str(failure)}


def _schema(command: ModuleType) -> Any:
    return getattr(command, f"{command.__name__.rpartition('.')[2].title()}Config")
