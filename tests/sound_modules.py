"""Sound modules, simulated and real, through all the bench's checks, of which none may trip."""

import copy
import itertools
from contextlib import suppress

import numpy as np
import polars as pl

from battgrade import presets
from battgrade.bench import plan
from battgrade.bench.journal import Journal
from battgrade.bench.procedure import Procedure
from battgrade.bench.protocol import Protocol
from battgrade.bench.safety.guard import Guard
from battgrade.bench.safety.interlocks import contact_problem
from battgrade.bench.safety.limits import Limits
from battgrade.bench.safety.plausibility import Plausibility
from battgrade.bench.safety.probing import silent
from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.bench.simulator.channel import Fault
from battgrade.bench.simulator.lot import make_battery
from battgrade.errors import BenchFault, Trip, WrongModule
from battgrade.records import ModuleType, Trace
from battgrade.store.modules import ModuleFolder, ModuleRecord

NAMES = "a123 leaf_cell leaf_module leaf_string paper_18650 paper_4s1p paper_4s7p paper_pouch"
TYPES = [ModuleType.parse(presets.load("module", name)) for name in NAMES.split()]
TYPES += [ModuleType(name="LFP 4S", rated_ah=100, v_min=10, v_max=14.6, series=4)] * 2
PROTOCOLS = [Protocol.parse(presets.load("protocol", name)) for name in ("full", "staged", "staged")]


def on_simulator(folder, module, battery, protocol=PROTOCOLS[0], **limits):
    """A procedure for this battery, as a module of this type."""
    channel = SimulatedSettings().make_channels(module)[0]
    channel.connect(battery, (0,), [])
    journal = Journal(ModuleFolder(folder, "M1"), ModuleRecord(module_id="M1"), module, lambda: None, np.inf)
    return Procedure(Guard(channel, module, Limits(**limits)), journal, protocol)


def capacity_test(procedure):
    procedure.measure(plan.full_test(procedure.protocol)[0])


def whole_test(procedure):
    for planned in (*plan.first_look(procedure.protocol), *plan.full_test(procedure.protocol)):
        procedure.measure(planned)
    if storage := procedure.storage():
        procedure.measure(storage)


def _drawn(seed, types):
    """A fifth of the modules arrive nearly empty, and a fifth nearly full."""
    rng, module = np.random.default_rng(seed), types[seed % len(types)]
    soh_pct, soc_pct = rng.uniform(40, 100), rng.uniform(*rng.choice([(1, 10), (90, 100), *[(1, 100)] * 3]))
    name = f"seed {seed}, {module.name}, SOH {soh_pct:.0f} %, SOC {soc_pct:.0f} %"
    return name, module, make_battery(module, soh_pct, soc_pct, seed), PROTOCOLS[seed % len(PROTOCOLS)]


def simulated_trip(folder, seed, types=TYPES):
    """Why the sound module of this seed trips, or None."""
    name, *drawn = _drawn(seed, types)
    try:
        whole_test(on_simulator(folder, *drawn))
    except Trip as trip:
        return f"{name}: {trip}"
    return None


def windows_missed(folder, seed, types=TYPES):
    """The moments of a test after which the module would rest outside the window that a resumed run expects."""
    name, module, battery, protocol = _drawn(seed, types)
    procedure, missed, blocks = on_simulator(folder, module, battery, protocol), [], itertools.count()
    follow = procedure.journal.follow

    def checked(block, set_a):
        follow(block, set_a)
        if next(blocks) % 7 == 0:
            low_v, high_v = procedure.journal._expectation.window_v
            rested_v = copy.copy(battery).hold(0.0, np.array([20.0, 8 * 3600.0])).voltage_v
            if not low_v <= rested_v.min() <= rested_v.max() <= high_v:
                missed.append(
                    f"{name}, {set_a:.3g} A: {rested_v.round(3)} V, not {low_v:.3f} to {high_v:.3f} V"
                )

    procedure.journal.follow = checked
    whole_test(procedure)
    return missed


def resumed_trip(folder, seed, types=TYPES):
    """Why the sound module of this seed trips when its test breaks off in the first half hour, and is resumed."""
    name, module, battery, protocol = _drawn(seed, types)
    first = on_simulator(folder, module, battery, protocol)
    first.guard.channel.connect(battery, (0,), [Fault(module="M1", after_s=300 + seed * 617 % 1500)])
    with suppress(BenchFault):
        whole_test(first)
    journal = Journal(first.folder, first.record, module, lambda: None, np.inf)
    try:
        capacity_test(Procedure(first.guard, journal, protocol))
    except (Trip, WrongModule) as doubt:
        return f"{name}: {doubt}"
    return None


def own_curves(data):
    """Types with the open-circuit curves of real cells: one with silicon, an NCA, a cobalt oxide and a spinel blend."""
    folder = data / "cycling"
    pairs = pl.read_csv(folder / "lgm50/ocv-25degc.csv").select("soc_pct", "ocv_v").rows()
    types = [ModuleType(name="LG M50", rated_ah=5, v_min=v_min, v_max=4.2, ocv=pairs) for v_min in (2.5, 3.0)]
    for file, v_min, drop_v in (
        ("panasonic-18650pf/c20-25degc.csv", 2.5, 0.01),
        ("calce-cs2/cs2-35-cycle001.csv", 2.7, 0.16),
        ("leaf-cell/discharge-1c.csv", 3.0, 0.07),
    ):
        log = Trace.from_frame(pl.read_csv(folder / file, infer_schema_length=None))
        rows = np.flatnonzero(log.current_a < 0.5 * log.current_a.min())
        log = log[np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)[-1]]
        socs = np.array([1, 2, 4, 7, *range(10, 100, 5)])
        volts = np.interp(
            socs, np.interp(log.time_s, log.time_s[[0, -1]], (100, 0))[::-1], log.voltage_v[::-1]
        )
        pairs = list(zip(socs, volts + drop_v, strict=True))
        types.append(ModuleType(name=file.split("/")[0], rated_ah=30, v_min=v_min, v_max=4.2, ocv=pairs))
    return types


def stretches(trace):
    """The parts of a log between its gaps, which on the bench would be measurements of their own."""
    steps_s = np.diff(trace.time_s)
    edges = [0, *(np.flatnonzero((steps_s > 130) | (steps_s < 0)) + 1), len(trace)]
    return [trace[start:end] for start, end in itertools.pairwise(edges)]


def replayed_trips(trace, module, block_s=0.5):
    """The checks against physics on a real log, in the blocks that a bench would read.

    The limits on voltage, current and heat are left out, since these tests go past our defaults on purpose.
    """
    trips = []
    for part in stretches(trace):
        checks = Plausibility(module)
        starts = np.flatnonzero(np.diff(part.time_s // block_s, prepend=-1))
        for start, end in itertools.pairwise([*starts, len(part)]):
            block = part[start:end]
            if reason := contact_problem(block, module) or checks.check(block, waving=False):
                trips.append(f"{block.time_s[-1]:.1f} s: {reason}")
        trips += _unanswered_pulses(part, module)
    return trips


def _unanswered_pulses(trace, module):
    """The probe's check on each pulse that is at least as large."""
    sign = np.sign(trace.current_a) * (np.abs(trace.current_a) > 0.1 * module.rated_ah)
    edges = np.flatnonzero(np.diff(sign)) + 1
    for on, off, end in zip(edges, edges[1:], [*edges[2:], len(trace)], strict=False):
        rests_around = sign[on - 1] == sign[off] == 0 and on > 7 and not sign[on - 7 : on].any()
        rests_around = (
            rests_around
            and np.ptp(trace.current_a[on + 1 : off] if off > on + 1 else 0) < 0.1 * module.rated_ah
        )
        if rests_around and end - off > 8 and 1 <= trace.time_s[off] - trace.time_s[on] <= 60:
            blocks = trace[on - 7 : on - 2], trace[off - 3 : off - 2], trace[end - 7 : end - 2]
            if silent(*blocks, sign[on], module):
                yield f"{trace.time_s[on]:.1f} s: no answer to {trace.current_a[on]:.3g} A"
