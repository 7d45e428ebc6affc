"""Settings that may name a user's own class with `_target_`. Nothing is imported until it is asked for."""

from __future__ import annotations

import inspect
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field, model_validator

from battgrade import presets
from battgrade.errors import ConfigError, InputError
from battgrade.settings import Settings


class Pluggable(Settings):
    """With `_target_`, every key that is not one of ours is an argument of that class."""

    model_config = ConfigDict(serialize_by_alias=True)

    target: str | None = Field(default=None, alias="_target_", pattern=r"^\w+([.:]\w+)+$")
    """A class of your own, as module.Class. See docs/plugins.md."""
    arguments: dict[str, Any] = {}
    """That class's arguments. They may also stand beside `_target_`."""
    import_from: list[Path] = []
    """Where its module is, if not beside its YAML file, in --config-dir or in the working folder."""

    @model_validator(mode="before")
    @classmethod
    def _gather_arguments(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not given.get("_target_"):
            return given
        ours = {field.alias or name for name, field in cls.model_fields.items()}
        values = {key: value for key, value in given.items() if key in ours}
        arguments, folders = values.get("arguments", {}), values.get("import_from", [])
        if isinstance(arguments, dict):
            values["arguments"] = arguments | {key: given[key] for key in given if key not in ours}
        folders = [*(folders if isinstance(folders, list) else [folders]), *presets.sites(), "."]
        return values | {"import_from": list(dict.fromkeys(Path(str(each)).resolve() for each in folders))}

    def make(self, key: str, methods: tuple[str, ...], **more: Any) -> Any:
        """An instance, which must have these methods. It also gets those of our keys that its constructor names."""
        assert self.target is not None
        where = f"{key}._target_={self.target}"
        sys.path += [str(folder) for folder in self.import_from if str(folder) not in sys.path]
        try:
            kind = pkgutil.resolve_name(self.target)
        except Exception as error:
            raise ConfigError(
                f"{where} cannot be imported ({type(error).__name__}: {error}). Give module.Class, and put that "
                "module beside its YAML file, in --config-dir or in the working folder."
            ) from None
        lacking = [name for name in methods if not callable(getattr(kind, name, None))]
        if not inspect.isclass(kind) or lacking:
            cause = f"has no method {lacking[0]}" if inspect.isclass(kind) else "is not a class"
            raise ConfigError(f"{where} {cause}. docs/plugins.md says what it needs.")
        try:
            named = inspect.signature(kind).parameters
            return kind(**{name: value for name, value in self if name in named} | self.arguments | more)
        except Exception as error:
            raise ConfigError(f"{where} cannot be made with these keys ({described(error)}).") from None


@contextmanager
def blamed_on(target: str | None) -> Iterator[None]:
    """Whatever a user's class raises becomes an error that names it. Our own are left as they are."""
    try:
        yield
    except Exception as error:
        if target is None:
            raise
        last = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"{target} failed at {Path(last.filename).name}:{last.lineno}: {described(error)}."
        ) from error


def described(error: Exception) -> str:
    """An error of a user's class, in one line."""
    return f"{type(error).__name__}: {error}".rstrip(": .")
