"""Equivalent circuits: the `circuit` config group, and the form in which the fit uses one."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from battgrade import presets
from battgrade.eis.network import SCALING
from battgrade.eis.topology import KINDS, Element, Group, Node, elements, parse
from battgrade.errors import ConfigError
from battgrade.records import Floats
from battgrade.settings import Settings

# Near 0 a CPE is a resistor, which no data can tell from the circuit's own.
_LEAST_EXPONENT = 0.05
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_TAKEN = re.compile(
    r"measurement_id|circuit|(kk_)?residual_pct|valid|reason|note|points|r_(ohmic|total)_ohm|.*_(stderr|determined)"
)


class CircuitSettings(Settings):
    """One circuit, or the candidates from which one is chosen for a batch."""

    name: str | None = None
    """The circuit's name in tables. By default its topology."""
    topology: str | None = None
    """Elements R, C, L, CPE, W, Wo and Ws, joined by - in series and p(a,b) in parallel: R0-p(R1,CPE1)-W1."""
    parameters: dict[str, str | list[str]] = Field(default_factory=dict)
    """Names for each element's parameters, as in {R1: r_ct_ohm, CPE1: [q_dl, n_dl]}."""
    bounds: dict[str, tuple[float | None, float | None]] = Field(default_factory=dict)
    """[lowest, highest] by parameter name, as in circuit.bounds.n_dl=[0.6,1]. null leaves a side open."""
    fixed: dict[str, float] = Field(default_factory=dict)
    """Values that are not fitted, by parameter name, as in circuit.fixed.l_h=2e-7."""
    keep_order: bool = False
    """Keep unlike arcs in the order written, fastest first, even where another order fits better."""
    arcs_in_band: bool = False
    """Prefer a fit whose arcs peak within the measured band, unless another has half its sum of squares."""
    candidates: list[str | dict[str, Any]] = Field(default_factory=list)
    """Instead of a topology: the presets, YAML files or strings from which one is chosen for the batch."""

    @field_validator("candidates")
    @classmethod
    def _with_the_sites_own(cls, given: list[str | dict[str, Any]]) -> list[str | dict[str, Any]]:
        """These are written out, so that neither a worker nor the stored config needs the site's folder."""
        names = presets.paths("circuit", *presets.sites()) if presets.sites() else {}
        own = {
            name: {"name": name} | presets.load("circuit", name)
            for name in names
            if {name, "*"} & set(map(str, given))
        }
        more = [name for name in own if name not in given and not own[name].get("candidates")]
        listed = [each for text in given for each in (more if text == "*" else [text])]
        return [own.get(each, each) if isinstance(each, str) else each for each in listed]

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not self.candidates:
            Circuit.of(self)
        elif self.topology or self.parameters or self.bounds or self.fixed:
            raise ValueError(
                "circuit.candidates (as in circuit=auto) goes with no topology, parameters, bounds or fixed "
                "values. Choose one circuit, or put them in a candidate's own YAML file."
            )
        else:
            self.choices()
        return self

    @classmethod
    def named(cls, text: str | Path) -> CircuitSettings:
        """A preset by its name, a YAML file by its path, or a circuit string."""
        return cls.parse(values_of(str(text)), "circuit.")

    def choices(self) -> list[CircuitSettings]:
        """The candidates, or this circuit alone."""
        listed = [values_of(each) if isinstance(each, str) else each for each in self.candidates]
        if any(values.get("candidates") for values in listed):
            raise ConfigError("circuit.candidates must be circuits, without candidates of their own.")
        return [CircuitSettings.parse(values, "circuit.") for values in listed] or [self]


def values_of(text: str) -> dict[str, Any]:
    """The keys of a preset, of a YAML file, or of a circuit string such as R0-p(R1,C1)."""
    is_named = text in presets.names("circuit") or presets.is_file_name(text)
    is_string = re.fullmatch(r"([A-Z]|[ps]\s*\().*|.*\d.*", text) and not is_named
    return {"topology": text} if is_string else presets.load("circuit", text)


@dataclass(frozen=True)
class Arc:
    """A resistor in parallel with a capacitor or CPE, in series with the rest of the circuit."""

    term: int
    resistor: Element
    capacitor: Element

    @property
    def slots(self) -> list[int]:
        return [*self.resistor.slots, *self.capacitor.slots]

    def log_tau(self, x: Floats) -> Floats:
        """τ = (R·Q)^(1/n), whose inverse is the angular frequency at the arc's top."""
        exponent = x[..., self.capacitor.first + 1] if self.capacitor.kind == "CPE" else 1.0
        return (x[..., self.resistor.first] + x[..., self.capacitor.first]) / exponent


@dataclass(frozen=True, eq=False)
class Circuit:
    """A checked circuit. `low` and `high` are in the fit's own terms: logarithms, but for exponents."""

    name: str
    root: Group
    names: tuple[str, ...]
    is_exponent: NDArray[np.bool_]
    low: Floats
    high: Floats
    fixed: Floats
    keep_order: bool
    arcs_in_band: bool

    @classmethod
    def of(cls, settings: CircuitSettings) -> Circuit:
        if not settings.topology:
            raise ValueError(
                "circuit.topology is missing. Give one such as R0-p(R1,CPE1), or circuit=PRESET."
            )
        try:
            root = parse(settings.topology)
        except ValueError as error:
            raise ValueError(f"circuit.topology={settings.topology:.80} is not usable: {error}.") from None
        names = _names(root, settings)
        is_exponent = [e.kind == "CPE" and slot > e.first for e in elements(root) for slot in e.slots]
        low, high = np.transpose([_limits(*pair, settings) for pair in zip(names, is_exponent, strict=True)])
        fixed = np.array([settings.fixed.get(name, np.nan) for name in names])
        name = settings.name or "".join(settings.topology.split())
        return cls(
            name,
            root,
            names,
            np.array(is_exponent),
            low,
            high,
            fixed,
            settings.keep_order,
            settings.arcs_in_band,
        )

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        return self.low < self.high

    @cached_property
    def arcs(self) -> list[Arc]:
        found = (_as_arc(index, term) for index, term in enumerate(self.root.members))
        return [arc for arc in found if arc is not None]

    @cached_property
    def like_arcs(self) -> list[list[Arc]]:
        """The sets of arcs that can trade places: the same elements under the same limits."""
        sets: dict[tuple[float, ...], list[Arc]] = {}
        for arc in self.arcs:
            sets.setdefault((*self.low[arc.slots], *self.high[arc.slots]), []).append(arc)
        return [arcs for arcs in sets.values() if len(arcs) > 1]

    @cached_property
    def sizes(self) -> list[tuple[int, list[int], list[int]]]:
        """For each term: the parameter that gives its size, those that scale with it, and their powers."""
        sizes = []
        for term in self.root.members:
            members = list(elements(term))
            lead = next((element for element in members if element.kind == "R"), members[0])
            if SCALING[lead.kind] > 0:
                sizes.append((lead.first, [e.first for e in members], [SCALING[e.kind] for e in members]))
        return sizes

    def values(self, x: Floats) -> Floats:
        """Parameters in their own units. Fixed ones are as given, without a logarithm's rounding."""
        return np.where(self.free, np.where(self.is_exponent, x, np.exp(x)), self.fixed)


def _as_arc(index: int, term: Node) -> Arc | None:
    if isinstance(term, Element) or len(term.members) != 2:
        return None
    kinds = {member.kind: member for member in term.members if isinstance(member, Element)}
    capacitor = kinds.get("C") or kinds.get("CPE")
    return Arc(index, kinds["R"], capacitor) if "R" in kinds and capacitor else None


def _names(root: Group, settings: CircuitSettings) -> tuple[str, ...]:
    by_label = {element.label: element for element in elements(root)}
    for label in settings.parameters.keys() - by_label.keys():
        raise ValueError(
            f"circuit.parameters.{label} is not in the topology {settings.topology}. "
            "To replace a preset, give the string itself: circuit='R0-p(R1,C1)'."
        )
    names: list[str] = []
    for label, element in by_label.items():
        given = settings.parameters.get(label, [form.format(label.lower()) for form in KINDS[element.kind]])
        given = [given] if isinstance(given, str) else given
        if len(given) != len(element.slots):
            raise ValueError(f"circuit.parameters.{label} needs {len(element.slots)} name(s).")
        names += given
    for name in names:
        if names.count(name) > 1 or _TAKEN.fullmatch(name) or not _NAME.fullmatch(name):
            raise ValueError(
                f"circuit.parameters: '{name}' cannot name a column of `fits`. "
                "Use letters, digits and _, and a name that no other column has."
            )
    for key, values in (("bounds", settings.bounds), ("fixed", settings.fixed)):
        for name in values.keys() - set(names):
            raise ValueError(f"circuit.{key}.{name} is not a parameter. They are {', '.join(names)}.")
    return tuple(names)


def _limits(name: str, is_exponent: bool, settings: CircuitSettings) -> tuple[float, float]:
    least, most = (_LEAST_EXPONENT, 1.0) if is_exponent else (0.0, np.inf)
    allowed = "above 0 and at most 1" if is_exponent else "above 0"
    low, high = settings.bounds.get(name, (None, None))
    high = most if high is None else high
    if not 0 <= (low or 0) < high <= most:
        raise ValueError(f"circuit.bounds.{name} needs the lowest below the highest, and values {allowed}.")
    low = low or min(least, high / 2)
    if (value := settings.fixed.get(name)) is not None:
        if not 0 < value <= most:
            raise ValueError(
                f"circuit.fixed.{name} must be {allowed}. To drop an element, edit the topology."
            )
        if name in settings.bounds and not low <= value <= high:
            raise ValueError(
                f"circuit.fixed.{name} is outside its bounds, {low:g} to {high:g}. Change either."
            )
        low = high = value
    return (low, high) if is_exponent else (np.log(low) if low else -np.inf, np.log(high))
