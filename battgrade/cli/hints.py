"""How to write as `key=value` what was typed in the manner of other programs."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from battgrade.errors import ConfigError

_USUAL_FLAGS = {
    "i": "input",
    "in": "input",
    "o": "out",
    "output": "out",
    "outdir": "out",
    "output_dir": "out",
}


def flag_mistake(argv: Sequence[str], unknown: Sequence[str]) -> str:
    """The message for flags such as `--input lot` and `--out=x`."""
    flags = [word for word in unknown if word.startswith("-") and word.strip("-")]
    written = " ".join(_as_key(flag, [*argv, ""][argv.index(flag) + 1]) for flag in flags if flag in argv)
    remedy = f"Settings have no dashes: write {written}. " if written else ""
    named = (flags or unknown)[0].partition("=")[0]
    return f"{named} is not a flag. {remedy}`battgrade --help` lists the flags and commands."


def require_keys(words: Sequence[str], keys: Collection[str]) -> None:
    """Refuse the first word that is not of the form key=value, and say how to write it."""
    for at, word in enumerate(words):
        if "=" not in word and not word.startswith("~"):
            after_a_key = at > 0 and words[at - 1].endswith("=")
            hint = (
                f"Write {words[at - 1]}{word}, with no space." if after_a_key else key_hint(words[at:], keys)
            )
            raise ConfigError(f"'{word}' is not of the form key=value. {hint}".strip())


def key_hint(words: Sequence[str], keys: Collection[str]) -> str:
    """For words that start with a bare one: a key that is parted from its value, or else a path."""
    word, rest = words[0].rstrip(":"), [each.lstrip("=") for each in words[1:] if each != "="]
    if any(word in (key, key.partition(".")[0]) for key in keys):
        return f"Write {word}={_quoted(rest[0]) if rest and '=' not in rest[0] else 'VALUE'}."
    return f"If it is the file or folder to read, write input={_quoted(words[0])}." if "input" in keys else ""


def _as_key(flag: str, following: str) -> str:
    name, equals, value = flag.lstrip("-").partition("=")
    name = name.replace("-", "_")
    if not equals:
        value = following if following and not following.startswith("-") and "=" not in following else "VALUE"
    return f"{_USUAL_FLAGS.get(name, name)}={_quoted(value)}"


def _quoted(value: str) -> str:
    return f'"{value}"' if " " in value else value
