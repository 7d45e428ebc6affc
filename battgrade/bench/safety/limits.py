"""The interlocks' limits, and the refusal of a bench that cannot keep them."""

from __future__ import annotations

import math

from pydantic import Field

from battgrade.bench.channel import Abilities, DeviceLimits
from battgrade.bench.plan import Action, Flow, all_actions, c_rate_of, full_test
from battgrade.bench.protocol import Protocol
from battgrade.bench.steps import RestStep
from battgrade.bench.sweep.excitation import ExcitationSettings, largest_amplitude_a
from battgrade.errors import ConfigError
from battgrade.records import ModuleType
from battgrade.settings import Settings

_HIGHEST_CELL_V = 4.6  # no commercial lithium cell charges higher


class Limits(Settings):
    """What trips a channel."""

    overvoltage_mv: float = Field(default=50, gt=0, le=200)
    """Trip when a cell, or the string per cell, is this far above its charge limit."""
    undervoltage_mv: float = Field(default=250, gt=0, le=500)
    """Trip when a cell, or the string per cell, is this far below its cut-off."""
    max_c_rate: float = Field(default=3, gt=0)
    """Trip above this current."""
    max_temperature_c: float = Field(default=50, le=80)
    """Trip above this temperature."""
    min_charge_temperature_c: float = 0
    """Trip on a charge below this temperature, or less than 1 K above it, where a dead sensor often reads."""
    max_rise_k: float = Field(default=20, gt=0)
    """Trip when the temperature has risen this much in one measurement."""
    max_rise_k_per_min: float = Field(default=3, gt=0)
    """Trip when it rises this much within a minute."""
    max_charge_pct: float = Field(default=130, gt=0, le=200)
    """Trip when one step has passed this share of the rated capacity."""
    max_step_h: float = Field(default=30, gt=0)
    """Trip when one step has lasted this long."""
    max_hold_h: float = Field(default=5, gt=0)
    """Trip when a charge or discharge outlasts the time that its current should take by this much."""
    current_tolerance_pct: float = Field(default=5, gt=0, le=50)
    """Trip when the measured current stays this far from its set-point."""
    check_chemistry: bool = True
    """Under a type that charges above 3.9 V a cell, first make sure that the module is not LFP."""
    stop_bench: bool = True
    """Stop all channels after a thermal trip, or when a source will not go off."""
    off_wait_s: float = Field(default=60, ge=0)
    """How long a finished run stays alive to go on switching off a source that may still be on."""
    allow_no_watchdog: bool = False
    """Run DC steps on a device that cannot switch off by itself if this program dies."""
    allow_unmonitored_charge: bool = False
    """Charge a series module without a tap on each cell and a temperature sensor."""

    def for_device(self, module: ModuleType) -> DeviceLimits:
        return DeviceLimits(
            v_min=module.v_min - module.series * self.undervoltage_mv / 1000,
            v_max=module.v_max + module.series * self.overvoltage_mv / 1000,
            current_a=self.max_c_rate * module.rated_ah,
        )


def require_safe(
    name: str, abilities: Abilities, module: ModuleType, protocol: Protocol, limits: Limits
) -> None:
    """Refuse a protocol that this channel cannot run, or cannot run safely."""
    actions = all_actions(protocol)
    for action in actions:
        if isinstance(action, ExcitationSettings) and abilities.max_ac_current_a > 0:
            largest_amplitude_a(action, module, abilities)
    for planned in full_test(protocol) if protocol.steps else ():
        for action in planned.actions:
            if problem := _step_problem(action, abilities, module, limits):
                raise ConfigError(f"protocol.steps, in {planned.title}, on channel {name}: {problem}.")
    if abilities.cell_taps not in (0, module.series):
        raise ConfigError(
            f"Channel {name} has {abilities.cell_taps} cell taps, but module.series={module.series}."
        )
    if abilities.max_current_a <= 0 and protocol.capacity is not None:
        raise ConfigError(f"Channel {name} has no power stage for a capacity test. Use protocol=short.")
    if abilities.max_current_a > 0 and any(map(c_rate_of, actions)):
        _require_safe_dc(name, abilities, module, [c_rate_of(action) for action in actions], limits)


def unguarded(name: str, abilities: Abilities, module: ModuleType, protocol: Protocol) -> list[str]:
    """Warnings about a channel that may run, and yet lacks a safeguard."""
    charges = max(map(c_rate_of, all_actions(protocol))) > 0
    if abilities.temperature or module.series > 1 or abilities.max_current_a <= 0 or not charges:
        return []
    return [
        f"Channel {name} has no temperature sensor, so a cell that heats up is not noticed. "
        "Fit one, or an independent thermal cut-off."
    ]


def _step_problem(action: Action, abilities: Abilities, module: ModuleType, limits: Limits) -> str | None:
    """A preset leaves out what a channel cannot do. A step that was written out is refused."""
    if isinstance(action, ExcitationSettings) and abilities.max_ac_current_a <= 0:
        return "a sweep needs an AC source, and the channel has none"
    if c_rate_of(action) and abilities.max_current_a <= 0:
        return "a DC step needs a power stage, and the channel has none"
    hours = action.duration_s / 3600 if isinstance(action, RestStep) else 0.0
    if isinstance(action, Flow):
        step, volts = action.step, action.step.until_cell_v
        if volts is not None and not module.cell_v_min <= volts <= module.cell_v_max:
            return (
                f"until_cell_v={volts:g} is outside {module.cell_v_min:g} to {module.cell_v_max:g} V a cell"
            )
        hours = min(
            min(step.amount_pct or 100, 100) / 100 / step.c_rate, (step.duration_s or math.inf) / 3600
        )
    if hours >= limits.max_step_h:
        return f"a step may last {hours:.3g} h, and limits.max_step_h={limits.max_step_h:g} would trip it"
    return None


def _require_safe_dc(
    name: str, abilities: Abilities, module: ModuleType, c_rates: list[float], limits: Limits
) -> None:
    c_rate = max(map(abs, c_rates))
    if module.cell_v_max > _HIGHEST_CELL_V:
        raise ConfigError(
            f"module.v_max={module.v_max:g} over module.series={module.series} is {module.cell_v_max:.2f} V a cell, "
            "more than a lithium cell takes. Give module.series."
        )
    if c_rate > limits.max_c_rate:
        raise ConfigError(
            f"The protocol asks for {c_rate:g}C, above limits.max_c_rate={limits.max_c_rate:g}."
        )
    if c_rate * module.rated_ah > abilities.max_current_a:
        raise ConfigError(
            f"The protocol asks for {c_rate * module.rated_ah:g} A, and channel {name} drives at most "
            f"{abilities.max_current_a:g} A. Lower the protocol's C-rates."
        )
    if not abilities.watchdog and not limits.allow_no_watchdog:
        raise ConfigError(
            f"Channel {name} has no watchdog, so its current would stay on if this program died. "
            "With an independent cut-off in place, set limits.allow_no_watchdog=true."
        )
    monitored = abilities.cell_taps == module.series and abilities.temperature
    if max(c_rates) > 0 and module.series > 1 and not monitored and not limits.allow_unmonitored_charge:
        raise ConfigError(
            f"Channel {name} lacks cell taps or a temperature sensor, so a charge could overcharge one cell unseen. "
            "With a BMS that cuts off, set limits.allow_unmonitored_charge=true."
        )
