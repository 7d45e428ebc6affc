"""Things that go wrong with a rig's sensors, source, clock and module. Each takes the rig at the moment it strikes."""

import math
from dataclasses import replace

import numpy as np
from bench_rig import Circuit

NOTHING = Circuit(0.0, series=4)
"""An empty channel, with four taps that read zero."""
VOLTAGES = ("voltage_v", "cell_v")


def when(rig, is_due, action):
    """Call `action(rig)` once, as soon as `is_due()` holds while the rig's virtual clock runs."""
    sleep, waiting = rig.clock.sleep, [action]

    def watched(duration_s):
        sleep(duration_s)
        if waiting and is_due():
            waiting.pop()(rig)

    rig.clock.sleep = watched


def after(rig, seconds, action):
    due_s = rig.clock.now_s() + seconds
    when(rig, lambda: rig.clock.now_s() >= due_s, action)


def misread(*columns, by, lasting_s=math.inf):
    """`by` gets a reading's values, its true value when the fault struck, and the seconds since then."""

    def strike(rig):
        spoil, start_s, first = rig.spoil, rig.clock.now_s(), rig.exact(np.array([rig.clock.now_s()]))

        def spoiled(trace):
            trace, seconds = spoil(trace), rig.clock.now_s() - start_s
            if seconds > lasting_s:
                return trace
            changes = {name: by(getattr(trace, name), getattr(first, name)[0], seconds) for name in columns}
            return replace(trace, **changes)

        rig.spoil = spoiled

    return strike


def frozen(values, first, seconds):
    """The instrument still adds its noise."""
    return np.zeros_like(values) + first


def reads(value):
    return lambda values, first, seconds: np.zeros_like(values) + value


def times(factor):
    return lambda values, first, seconds: factor * values


def drifts(share, over_s=1800):
    return lambda values, first, seconds: values * (1 + share * min(seconds / over_s, 1))


def one_cell(by):
    def change(cells, first, seconds):
        return np.column_stack([by(cells[:, 0], first[0], seconds), cells[:, 1:]])

    return change


def middle_tap(volts):
    """A tap that is read against the negative terminal gives to one cell what it takes from the next."""

    def change(cells, first, seconds):
        cells, middle = cells.copy(), cells.shape[1] // 2
        cells[:, middle - 1] += volts
        cells[:, middle] -= volts
        return cells

    return change


def on_neighbour(battery, columns=(*VOLTAGES, "temperature_c")):
    """The leads are on an idle module."""
    idle = battery.hold(0.0, np.array([1.0]))

    def strike(rig):
        for name in columns:
            misread(name, by=reads(getattr(idle, name)[0]))(rig)

    return strike


def stage(gives):
    """The source gives `gives(set current, present current)` from now on, whatever it is told."""

    def strike(rig):
        drive = rig.drive

        def driven(source, current_a, **options):
            if not options.get("waving"):
                current_a = gives(current_a, rig.currents_a.get(source, 0.0))
            drive(source, current_a, **options)

        rig.drive = driven
        for source, current_a in list(rig.currents_a.items()):
            if current_a and not rig._waving:
                driven(source, current_a)

    return strike


stays_on = stage(lambda set_a, now_a: now_a or set_a)


def runs_away(current_a):
    return stage(lambda set_a, now_a: math.copysign(current_a, set_a) if set_a else 0.0)


def sleeps(seconds):
    return lambda rig: rig.clock.sleep(seconds)


def opens(seconds):
    """The module's own cut-off, or a contact, opens for a while."""

    def strike(rig):
        module, rig.load = rig.load, NOTHING
        after(rig, seconds, lambda rig: setattr(rig, "load", module if rig.load is NOTHING else rig.load))

    return strike
