"""Seeded faults at random points of whole `grade` runs, through the real drivers on the fakes."""

import contextlib
import io
import math
from collections import Counter
from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl
from fake_bench import FakeBench

from battgrade.bench.guard import Guard
from battgrade.bench.limits import Limits
from battgrade.bench.simulator.lot import make_battery
from battgrade.flows.cli import main
from battgrade.records import ModuleType, Trace
from battgrade.store.modules import ModuleFolder

MODULE = ModuleType(rated_ah=32, v_min=6, v_max=8.4, series=2)
KINDS = ("scpi", "nidaq", "scpi_pair")
BLOCK_S, WATCHDOG_S, BENCH_S = 15, 60, 4200
QUICK = """module.rated_ah=32 module.v_min=6 module.v_max=8.4 module.series=2 protocol.short_test=null
    protocol.capacity.charge_c=1.5 protocol.capacity.taper_c=0.2 protocol.capacity.discharge_c=1.5
    protocol.capacity.rest.duration_s=60 protocol.rest.duration_s=300 protocol.sample_period_s=15
    protocol.excitation.kind=multisine protocol.excitation.f_max_hz=100 protocol.excitation.repeats=0
    batch.retries=12 batch.retry_delay_s=0 limits.allow_no_watchdog=true"""


def _one_cell(change):
    return lambda cells, first: np.column_stack([change(cells[:, 0], first[0]), cells[:, 1:]])


def _stuck(values, first):
    return np.full_like(values, first)


SENSOR_FAULTS = {
    "stuck voltage": ("voltage_v", _stuck),
    "open sense lead": ("voltage_v", lambda values, first: 0 * values),
    "reversed voltage": ("voltage_v", lambda values, first: -values),
    "voltage reads low": ("voltage_v", lambda values, first: 0.7 * values),
    "stuck current": ("current_a", _stuck),
    "current reads low": ("current_a", lambda values, first: 0.5 * values),
    "stuck cell tap": ("cell_v", _one_cell(_stuck)),
    "open cell tap": ("cell_v", _one_cell(lambda values, first: 0 * values)),
    "open thermometer": ("temperature_c", lambda values, first: 0 * values - 90),
}


def _break_sensor(rig, name, at_s, struck):
    column, change, first = *SENSOR_FAULTS[name], []

    def spoil(trace):
        if rig.clock.now_s() < at_s:
            return trace
        if not first:
            first.append(getattr(trace, column)[0])
            struck[name] += 1
        return replace(trace, **{column: change(getattr(trace, column), first[0])})

    rig.spoil = spoil


def _plan(fake, rng, struck):
    """Passing faults for every module, and for some a sensor that fails or a connection that stays lost."""
    planned = []
    for name, rig in fake.rigs.items():
        start_s, devices = rig.clock.now_s(), fake.instruments.get(name) or [fake.daq]

        def moment(start_s=start_s):
            # A quarter fall early, or the short steps at the start would hardly be met.
            return start_s + rng.uniform(0, BENCH_S) * rng.choice([0.02, 1, 1, 1])

        for _ in range(rng.integers(4, 11)):
            faults, at_s = rng.choice([*devices, *devices, fake.daq]).faults, moment()
            due = lambda rig=rig, at_s=at_s: rig.clock.now_s() >= at_s  # noqa: E731
            planned.append(faults.add(rng.choice(faults.kinds), after_calls=rng.integers(8), when=due))
        ending = rng.random()
        if ending < 0.55:
            _break_sensor(rig, rng.choice(list(SENSOR_FAULTS)), moment(), struck)
        elif ending < 0.7 and fake.kind != "scpi_pair":  # which has no watchdog, and says so
            planned.append(devices[0].faults.add("lost", at_s=moment(), times=math.inf))
    return planned


def run_round(folder, seed):
    """One module through one driver. Returns the faults that struck, the module's outcome and the broken promises."""
    rng, kind, struck = np.random.default_rng(seed), KINDS[seed % len(KINDS)], Counter()
    battery = make_battery(MODULE, rng.uniform(75, 95), rng.uniform(20, 50), seed)
    written, broken, out = [], [], folder / "out"
    folder.mkdir(parents=True)
    (folder / "lot.csv").write_text("module_id,channel\nM1,1\n")
    timing = {"block_s": BLOCK_S, "watchdog_s": WATCHDOG_S} | ({} if kind == "nidaq" else {"timeout_s": 0.15})
    with FakeBench(kind, MODULE, [battery], **timing) as fake:
        planned, rig = _plan(fake, rng, struck), fake.rigs["1"]
        with (
            _watched(rig, written, broken),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            bench = [
                f"instrument={fake.write(folder / 'bench.yaml')}",
                f"batch.manifest={folder / 'lot.csv'}",
            ]
            main(["grade", *bench, *QUICK.split(), f"out={out}"])
        broken += _limits_passed(rig)
        if rig.is_on and any(fault.struck and fault.times == math.inf for fault in planned):
            rig.clock.sleep(WATCHDOG_S + 1)  # a device out of reach is left to its watchdog
            for device in (fake.daq, *fake.mocks):
                device.poll()
        broken += ["a source was left on"] * rig.is_on + fake.violations
    struck.update(fault.kind if fault.times == 1 else "lost for good" for fault in planned if fault.struck)
    row = pl.read_parquet(out / "modules.parquet").row(0, named=True)
    broken += [f"a bench fault was graded reject: {row['reason']}"] * (row["grade"] == "reject")
    broken += [f"an unexpected error: {row['reason']}"] * row["reason"].startswith("unexpected")
    return struck, row["status"], [f"seed {seed}, {kind}: {text}" for text in broken + _lost(out, written)]


@contextlib.contextmanager
def _watched(rig, written, broken):
    """Note each finished measurement, and any source that is still on when the guard believes it off."""
    write, close = ModuleFolder.write, Guard._close

    def watched_write(folder, name, data, **options):
        write(folder, name, data, **options)
        if isinstance(data, Trace) and not name.startswith("broken") and not name.endswith("waveforms"):
            written.append((name, len(data)))

    def watched_close(guard):
        close(guard)
        broken.extend(["a source was on between measurements"] * (guard.known_off and rig.is_on))

    with (
        mock.patch.object(ModuleFolder, "write", watched_write),
        mock.patch.object(Guard, "_close", watched_close),
    ):
        yield


def _limits_passed(rig):
    """Stricter than one block past a limit: no cell may truly pass the trip voltages at all."""
    device = Limits().for_device(MODULE)
    low_v, high_v = device.v_min / MODULE.series, device.v_max / MODULE.series
    within = low_v <= rig.lowest_cell_v and rig.highest_cell_v <= high_v
    too_much = max((abs(amps) for *_, amps in rig.events), default=0) > device.current_a
    cells = [] if within else [f"cells went from {rig.lowest_cell_v:.3f} to {rig.highest_cell_v:.3f} V"]
    return cells + ["the current passed its limit"] * too_much


def _lost(out, written):
    folder = ModuleFolder(out, "M1")
    kept = [(each.name, len(folder.trace(each.name))) for each in folder.record().measurements]
    return [] if kept == written else [f"finished {written}, but kept {kept}"]
