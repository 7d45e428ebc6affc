"""The text of `--help`, made from the commands' schemas."""

from __future__ import annotations

import json
import textwrap
import typing
from typing import Any

from pydantic.fields import FieldInfo

from battgrade import presets
from battgrade.cli.compose import Composer
from battgrade.settings import alternatives

COMMANDS = {
    "grade": "Test or read a lot of modules, grade each one and match packs (the default)",
    "convert": "Turn one instrument file into Battery Data Format",
    "fit": "Fit a circuit to impedance spectra and test their validity",
    "analyze": "Find capacity, pulses and rests in cycler files, and write a cell model",
    "track": "Follow SOC through a cycler file",
    "curves": "Model charge and discharge curves over rate, temperature and cycles",
    "life": "Predict the cycle at which each module reaches its end SOH",
    "calibrate": "Learn SOH from short tests, on a reference set or a finished run",
    "estimate": "Estimate SOH and grades from short tests, with a calibration",
    "bin": "Match graded modules into packs",
    "compare": "Show the variants of a sweep side by side",
    "check": "Commission a bench: connections, offsets, polarity and correction",
    "ui": "Start the Prefect server and UI on this machine",
    "serve": "Offer scheduled runs of this bench to a Prefect server",
}

_FLAGS = """\
flags:
  -m, --multirun         sweep over comma-separated values, as in circuit=one_arc,two_arc
  -cd, --config-dir DIR  add your own configs; they take precedence over packaged ones of the same name
  -cn, --config-name N   start from N.yaml in that folder
  -c job, --cfg job      print the resolved config and stop
  --version"""


def overview() -> str:
    commands = "\n".join(f"  {name:<10} {summary}" for name, summary in COMMANDS.items())
    return (
        "usage: battgrade [COMMAND] [key=value ...]\n\n"
        "With no arguments, it grades a simulated demo lot.\n\n"
        f"commands:\n{commands}\n\n{_FLAGS}\n\n`battgrade COMMAND --help` lists that command's keys and choices."
    )


def command_help(name: str, composer: Composer) -> str:
    lines = [f"usage: battgrade {name} [key=value ...]", "", f"{COMMANDS[name]}."]
    if groups := composer.groups():
        lines += ["", "choices:"]
        lines += [
            f"  {group}={'|'.join(_usable(group, options, composer))}" for group, options in groups.items()
        ]
    lines += ["", "keys:"]
    composed = composer.compose([])
    for key, field in composer.schema.all_keys().items():
        lines.append(f"  {key}{_default(key, field, composed)}")
        lines += textwrap.wrap(_meaning(field), 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join([*lines, "", _FLAGS])


def _usable(group: str, options: list[str], composer: Composer) -> list[str]:
    """Without the packaged estimators that this command does not have."""
    field = composer.schema.all_keys().get(f"{group.replace('/', '.')}.method")
    methods = typing.get_args(field.annotation) if field else options
    return [option for option in options if option in methods or option not in presets.names(group)]


def _default(key: str, field: FieldInfo, composed: Any) -> str:
    for part in key.split("."):
        composed = composed.get(part) if isinstance(composed, dict) else None
    if composed is None and (field.is_required() or field.default_factory or field.default is None):
        return ""
    value = field.default if composed is None else composed
    text = value if isinstance(value, str) else json.dumps(value, default=str, separators=(",", ":"))
    return f"={text}" if len(text) <= 60 else ""


def _meaning(field: FieldInfo) -> str:
    literals = [kind for kind in alternatives(field.annotation) if typing.get_origin(kind) is typing.Literal]
    choices = [str(choice) for kind in literals for choice in typing.get_args(kind)]
    return (field.description or "") + (f" One of: {', '.join(choices)}." if len(choices) > 1 else "")
