"""One measurement's trace taken look by look, as it is recorded or afterwards."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from battgrade.estimators.soh.curve import PartialCurve
from battgrade.estimators.soh.model import Prediction
from battgrade.grading.rapid.stopping import Move, StoppingRule
from battgrade.records import Spectrum


@dataclass(frozen=True)
class Seen:
    """What one look found."""

    number: int
    found: Prediction
    move: Move
    test_s: float


class Replay:
    """Remembers its looks, so that a growing curve costs one prediction at a time."""

    def __init__(self, rule: StoppingRule, measurement: Mapping[str, Any], spectrum: Spectrum | None) -> None:
        self._rule, self._measurement, self._spectrum = rule, measurement, spectrum
        self._last: Seen | None = None

    def follow(self, curve: PartialCurve) -> Seen | None:
        """The look that stops the test, or else the last that the curve reaches. Raises Lacking."""
        for number, look in self._rule.looks.reached(curve):
            if self._last is not None and (self._last.move != "go on" or number <= self._last.number):
                continue
            found = look.predict(self._measurement, self._spectrum, curve)
            move = self._rule.move(number, found.value, found.doubt, found.strangeness.score)
            self._last = Seen(number, found, move, curve.seen_at_s(look.span_s or curve.duration_s))
        return self._last
