"""The checks that a module can have had, by the names in `not_checked` and `grading.required`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

CHECKS = {
    "capacity": "Run a capacity test.",
    "resistance": "Measure it in the same way as the rest of the lot, or give `resistance_ohm` in the manifest.",
    "appearance": "Give its `appearance` in the manifest.",
    "insulation": "Give `insulation_mohm` or `insulation_ok` in the manifest.",
    "imbalance": "Log its cell voltages during a test.",
    "self_discharge": "Give two resting voltages, a day or more apart, in the manifest or with batch.earlier_run.",
}
"""Each with what supplies it."""


def check_name(given: str) -> str:
    """The name as it is listed, however its words are joined."""
    name = "_".join(given.casefold().replace("-", " ").split())
    if name not in CHECKS:
        raise ValueError(
            f"grading.required has '{given}', which is no check. Choose from {', '.join(CHECKS)}."
        )
    return name


def lacking(not_checked: Iterable[str], required: Iterable[str]) -> Iterator[str]:
    """Whole sentences on each check that is required and was not made."""
    for name in not_checked:
        if name in required:
            yield f"Its {name} was not checked, and grading.required lists it. {CHECKS[name]}"
