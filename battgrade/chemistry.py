"""What lithium-ion cells can be, and the doubts about a module type that does not fit them."""

from __future__ import annotations

import re
from dataclasses import dataclass

Span = tuple[float, float]

# A cell's DC resistance times its capacity, in Ω·Ah. Power cells reach 0.003, and energy cells 0.3.
_OHM_AH: Span = (0.001, 1.0)


@dataclass(frozen=True)
class Family:
    """Cells that share a voltage range. Each span, in volts, is a little wider than data sheets and labs use."""

    name: str
    spellings: str
    cut_off: Span
    charge_limit: Span
    nominal: Span

    def has_limits(self, low_v: float, high_v: float) -> bool:
        return _within(low_v, self.cut_off) and _within(high_v, self.charge_limit)


# In the order in which a name is tried: NMC/LTO has a titanate cell's voltage, and LMFP holds manganese.
_FAMILIES = (
    Family("LTO", r"lto|titan|li4ti5", (1.2, 2.25), (2.4, 3.0), (2.15, 2.55)),
    Family("LMFP", r"lmfp|lfmp|manganese iron", (2.0, 3.2), (3.9, 4.5), (3.5, 3.95)),
    Family("LFP", r"lfp|lyp|life?y?po|iron|ferro", (1.9, 3.2), (3.39, 4.0), (3.1, 3.35)),
    Family(
        "NMC, NCA, LMO or LCO",
        r"nmc|ncm|nca|lmo|lco|nickel(?! metal)|mangan|cobalt",
        (2.0, 3.7),
        (3.85, 4.55),
        (3.5, 3.95),
    ),
)


def voltage_doubts(
    v_min: float, v_max: float, series: int, chemistry: str | None, nominal_v: float | None
) -> list[str]:
    """At most one sentence: a wrong count of cells explains every other misfit."""
    low_v, high_v = v_min / series, v_max / series
    limits = (
        f"module.v_min={v_min:g} and module.v_max={v_max:g} with module.series={series} "
        f"give {low_v:.2f} to {high_v:.2f} V a cell"
    )
    named = _named(chemistry)
    fitting = [family for family in ([named] if named else _FAMILIES) if family.has_limits(low_v, high_v)]
    if not fitting:
        possible = any(family.has_limits(low_v, high_v) for family in _FAMILIES)
        cause = f"no {chemistry} cell (module.chemistry)" if possible else "no lithium-ion cell"
        return [f"{limits}, and {cause} has those limits. {_remedy(v_min, v_max, named)}"]
    if nominal_v is None:
        return []
    if v_min < nominal_v < v_max and any(_within(nominal_v / series, each.nominal) for each in fitting):
        return []
    return [
        f"{limits}, which does not fit module.nominal_v={nominal_v:g} ({nominal_v / series:.2f} V a cell). "
        "Check these keys. The three voltages are those of the whole string."
    ]


def resistance_doubts(resistance_ohm: float | None, rated_ah: float, series: int) -> list[str]:
    if resistance_ohm is None or _within(resistance_ohm * rated_ah / series, _OHM_AH):
        return []
    least, most = (bound * series / rated_ah for bound in _OHM_AH)
    return [
        f"module.resistance_ohm={resistance_ohm:g} is a resistance that no lithium-ion module of "
        f"{rated_ah:g} Ah has: with module.series={series} it lies between {least:.2g} and {most:.2g} Ω. "
        "Give it in ohms, so that 2 mΩ is 0.002."
    ]


def _named(chemistry: str | None) -> Family | None:
    text = (chemistry or "").casefold()
    return next((family for family in _FAMILIES if re.search(family.spellings, text)), None)


def _remedy(v_min: float, v_max: float, named: Family | None) -> str:
    """Names the count of cells at which the limits are usual, trying the commonest cells first."""
    for family in [named] if named else reversed(_FAMILIES):
        count = max(1, round(v_max / (sum(family.charge_limit) / 2)))
        if family.has_limits(v_min / count, v_max / count):
            return f"Check these keys: for {family.name} cells the limits would fit module.series={count}."
    return "Check these keys. The limits are those of the whole string, in volts."


def _within(value: float, span: Span) -> bool:
    return span[0] <= round(value, 6) <= span[1]
