from dataclasses import replace

import numpy as np
import pytest

from battgrade.bench.instruments import holding
from battgrade.bench.protocol import Protocol
from battgrade.bench.runner import Runner
from battgrade.bench.safety.guard import Guard, Trip
from battgrade.bench.safety.limits import Limits, require_safe
from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.bench.simulator.lot import make_battery
from battgrade.bench.steps import PulseStep
from battgrade.errors import ConfigError, Stopped
from battgrade.records import ModuleType

MODULE = ModuleType(rated_ah=32, v_min=12, v_max=16.8, series=4)


def guarded(battery=None, spoil=None, **limits):
    """A simulated channel with blocks of 2 s, whose readings `spoil` changes once current flows."""
    channel = SimulatedSettings().make_channels(MODULE)[0]
    channel.connect(battery or make_battery(MODULE), (0,), [])
    if spoil:
        channel.abilities, read = replace(channel.abilities, block_s=2), channel.read
        channel.read = lambda *span: spoil(read(*span)) if abs(channel.current_a) > 5 else read(*span)
    return Guard(channel, MODULE, Limits(**limits))


def changed(**changes):
    return lambda block: replace(
        block, **{name: change(getattr(block, name)) for name, change in changes.items()}
    )


def one_cell(volts):
    def spoil(block):
        cells = block.cell_v.copy()
        cells[:, 1] = volts
        return replace(block, cell_v=cells, voltage_v=cells.sum(axis=1))

    return spoil


@pytest.mark.parametrize(
    ("current_a", "spoil", "limits", "why"),
    [
        (32, lambda block: block, {}, "string reached|cell . reached"),
        (-32, changed(voltage_v=lambda v: v - 4, cell_v=lambda v: v - 1), {}, "string fell"),
        (32, one_cell(4.3), {}, "cell 2 reached 4.300 V"),
        (-32, one_cell(2.7), {}, "cell 2 fell to 2.700 V"),
        (32, one_cell(3.8), {}, "cell 2 is stuck"),
        (32, changed(current_a=lambda a: 4 * a), {}, "current reached"),
        (32, changed(current_a=lambda a: 0.9 * a), {}, "where 32.000 A was set"),
        (32, changed(temperature_c=lambda c: c + 30), {}, "above 50 °C"),
        (32, changed(temperature_c=lambda c: c + 4), {}, "within a minute"),
        (32, changed(temperature_c=lambda c: c - 30), {}, "too cold"),
        (32, lambda block: block, {"max_rise_k": 0.3}, "more than 0.3 K"),
        (32, changed(temperature_c=lambda c: c * np.nan), {}, "temperature reading is absent"),
        (32, changed(voltage_v=lambda v: v * np.nan), {}, "voltage reading is absent"),
        (32, changed(voltage_v=lambda v: -v), {}, "reversed"),
        (32, changed(voltage_v=lambda v: 0 * v), {}, "no module"),
        (32, changed(voltage_v=lambda v: v - 1), {}, "taps and the string"),
        (32, lambda block: block, {"max_charge_pct": 1}, "Ah passed in one step"),
        (32, lambda block: block, {"max_step_h": 0.01}, "has lasted"),
        (100, lambda block: block, {}, "set-point of 100 A"),
    ],
)
def test_each_interlock_switches_off_before_it_reports(current_a, spoil, limits, why):
    guard = guarded(spoil=spoil, **limits)
    with guard.session():
        guard.read(1, 0.1)
        with pytest.raises(Trip, match=why):
            guard.set_current(current_a)
            for _ in range(2000):
                guard.read(2, 0.1)
        assert guard.channel.current_a == 0


def test_nothing_switches_on_after_a_stop():
    guard = guarded()
    with guard.session():
        guard.stop.set()
        with pytest.raises(Stopped):
            guard.set_current(10)
        assert guard.channel.current_a == 0


@pytest.mark.parametrize("c_rate", [1, -1])
def test_an_unbalanced_string_is_held_at_its_first_cells_limit(c_rate):
    battery = make_battery(MODULE, soc_pct=50)
    battery.soc[2] += 0.15 * c_rate
    guard = guarded(battery)
    with guard.session():
        runner = Runner(guard, 5)
        runner.run_current(c_rate, taper_c=0.05)
    trace, limit_v = runner.trace(), 4.2 if c_rate > 0 else 3.0
    assert (c_rate * (trace.cell_v - limit_v)).max() == pytest.approx(0, abs=0.02)
    assert c_rate * (4 * limit_v - trace.voltage_v[-1]) > 0.3 and abs(trace.current_a[-1]) < 1.7


def test_a_nearly_full_module_is_charged_softly_and_not_pulsed_past_its_limit():
    guard = guarded(make_battery(MODULE, soh_pct=55, soc_pct=97))
    with guard.session():
        runner = Runner(guard, 5)
        assert not runner.pulse(PulseStep(c_rate=1))
        runner.run_current(1, taper_c=0.05)
    assert runner.trace().cell_v.max() < 4.21


@pytest.mark.parametrize(
    ("lacking", "setting"),
    [
        ({"watchdog": False}, "allow_no_watchdog"),
        ({"cell_taps": 0}, "allow_unmonitored_charge"),
        ({"temperature": False}, "allow_unmonitored_charge"),
    ],
)
def test_a_bench_without_a_safeguard_needs_the_users_word(lacking, setting):
    abilities = replace(guarded().abilities, **lacking)
    with pytest.raises(ConfigError, match=f"limits.{setting}=true"):
        require_safe("1", abilities, MODULE, Protocol(), Limits())
    require_safe("1", abilities, MODULE, Protocol(), Limits(**{setting: True}))


def test_two_runs_cannot_hold_one_channel(tmp_path):
    device = f"test:{tmp_path}"
    with (
        holding([device]),
        pytest.raises(ConfigError, match="held by another run"),
        holding([device, "other"]),
    ):
        pass
    with holding([device]):
        pass


def test_a_voltage_that_stays_flat_while_it_answers_the_current_trips():
    battery = make_battery(MODULE, soc_pct=50)
    guard, soc = guarded(battery), battery.soc.copy()
    guard.on_block = lambda block, set_a: np.copyto(battery.soc, soc)  # the charge goes into a short
    with guard.session(), pytest.raises(Trip, match="has not moved"):
        (runner := Runner(guard, 5)).run_current(1, taper_c=0.05)
    assert runner.charge_ah < 0.6 * MODULE.rated_ah


def test_a_cut_off_must_last_before_it_ends_a_discharge():
    dips = []

    def dips_once(block):
        """By too little to count as a jump."""
        if dips or block.cell_v[-1].min() > 3.04:
            return block
        dips.append(block)
        return replace(block, voltage_v=block.voltage_v - 0.2, cell_v=block.cell_v - 0.05)

    guard = guarded(make_battery(MODULE, soc_pct=10), dips_once)
    with guard.session():
        (runner := Runner(guard, 5)).run_current(-0.5)
    assert dips and runner.trace().cell_v[-1].min() < 3.005


def test_a_low_reading_in_a_hold_does_not_bring_the_full_current_back():
    spoiled = []

    def low_once(block):
        if spoiled or not 5 < block.current_a[-1] < 10 or block.cell_v.max() < 4.19:
            return block
        spoiled.append(block.time_s[-1])
        return replace(block, voltage_v=block.voltage_v - 0.28, cell_v=block.cell_v - 0.07)

    guard = guarded(make_battery(MODULE, soc_pct=90), low_once)
    with guard.session():
        (runner := Runner(guard, 5)).run_current(1, taper_c=0.05)
    trace = runner.trace()
    assert spoiled and trace.current_a[trace.time_s > spoiled[0]].max() < 13.5
