"""The nidaq driver on fakes of particular NI products."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from bench_rig import paper_unit
from daq_models import ANY, CDAQ_9185, USB_6002, USB_6009, USB_6211, X_SERIES
from fake_bench import COARSE, FakeBench, wiring
from fake_daq import Flaws

from battgrade.bench.channel import Waveform
from battgrade.bench.drivers.daq.inputs import snapshot
from battgrade.bench.safety.guard import Guard
from battgrade.bench.safety.limits import Limits
from battgrade.bench.sweep.excitation import ExcitationSettings
from battgrade.bench.sweep.measure import measure_spectrum
from battgrade.errors import BenchFault, ConfigError
from battgrade.records import ModuleType

MODULE = ModuleType(rated_ah=32, v_min=12, v_max=16.8, series=4)
LIMITS = Limits().for_device(MODULE)
SINE = Waveform(np.sin(2 * np.pi * np.arange(20) / 20), 20.0, 10)
ENABLE = {"enable": "Dev1/port0/line0"}
AMPLIFIED = {"source": None, "dc_current": None, "current": {"line": "Dev1/ai0", "per_volt": 8, "range_v": 9}}


def bench(model, lines, **keys):
    keys = {"block_s": 1, "watchdog_s": 5, "flaws": Flaws(model=model, hum_v=0, hum_a=0)} | keys
    return FakeBench("nidaq", MODULE, [paper_unit("paper_4s1p")], wirings=[lines], **keys)


def opened(fake):
    fake.settings.require_backend()
    channel = fake.channels()[0]
    channel.open(LIMITS)
    return channel


def compactdaq():
    lines = wiring(MODULE, "cDAQ1Mod1", monitors="cDAQ1Mod3", **COARSE)
    lines["source"]["line"], lines["power_stage"]["line"] = "cDAQ1Mod2/ao0", "cDAQ1Mod2/ao1"
    return lines


GUARDED = [(X_SERIES, wiring(MODULE, watchdog="enable", **ENABLE, **COARSE)), (CDAQ_9185, compactdaq())]


@pytest.mark.parametrize(
    ("model", "lines"), [*GUARDED, (USB_6211, wiring(MODULE, watchdog="none", **COARSE))]
)
def test_steps_and_a_sweep_run_on_each_usable_device(model, lines):
    with bench(model, lines) as fake:
        channel = opened(fake)
        assert not [row for row in channel.survey() if row[1] is False]
        channel.read(1, 1)
        channel.set_current(5)
        assert channel.read(1, 1).current_a == pytest.approx(5, abs=0.05)
        excitation = ExcitationSettings(f_min_hz=100, min_measure_s=0.3)
        spectrum = measure_spectrum(channel.play, excitation, MODULE, channel.abilities).spectrum
        channel.close()
        assert not fake.daq.tasks and not fake.violations and not fake.daq.resets
    assert spectrum.z_ohm == pytest.approx(fake.rigs["1"].load.impedance(spectrum.frequency_hz), rel=0.05)


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize(("model", "lines"), GUARDED)
def test_the_channel_works_again_after_its_watchdog_ran_out(model, lines, killed):
    with bench(model, lines) as fake:
        channel, rig = opened(fake), fake.rigs["1"]
        channel.set_current(5)
        rig.clock.sleep(6)
        fake.daq.poll()
        assert not rig.is_on
        changes = len(rig.events)
        if killed:
            fake.daq.tasks.clear()
        else:
            with pytest.raises(BenchFault):
                channel.read(1, 1)
            channel.close()
        successor = opened(fake)
        assert len(rig.events) == changes and len(fake.daq.resets) == model.is_chassis
        successor.set_current(2)
        assert successor.read(1, 1).current_a == pytest.approx(2, abs=0.05)


def test_a_compactdaq_arms_its_watchdog_between_another_channels_readings():
    with bench(CDAQ_9185, compactdaq()) as fake:
        channel, rig, reading, release = opened(fake), fake.rigs["1"], threading.Event(), threading.Event()
        rig.clock.sleep = lambda duration_s: (reading.set(), release.wait(20))
        reader = threading.Thread(target=snapshot, args=(fake.settings.wirings["1"].monitors, 10))
        reader.start()
        assert reading.wait(20)
        threading.Timer(0.2, release.set).start()
        channel.set_current(5)
        reader.join()
        assert rig.is_on


@pytest.mark.parametrize(
    ("model", "changes", "watchdog_s", "words"),
    [
        (X_SERIES, {}, 5, "digital lines only"),
        (X_SERIES, {"watchdog": "enable"} | ENABLE, 35, "34 s at most"),
        (CDAQ_9185, {}, 108, "107 s at most"),
        (USB_6211, {}, 5, r"\(USB-6211\) has no watchdog"),
        (USB_6002, AMPLIFIED, 5, "has no watchdog"),
        (USB_6002, {"watchdog": "none", "power_stage": None}, 5, "start only on a PFI line"),
        (USB_6002, {"watchdog": "none", "source": None}, 5, "may be off by 4 A. Amplify"),
        (USB_6009, {"watchdog": "none"}, 5, "cannot drive a source"),
        (CDAQ_9185, {"voltage": {"line": "Dev1/ai1", "per_volt": 1, "range_v": 20}}, 5, "no range of ±20 V"),
    ],
)
def test_what_a_device_cannot_do_is_refused_with_the_reason(model, changes, watchdog_s, words):
    with bench(model, wiring(MODULE, **changes), watchdog_s=watchdog_s) as fake:
        with pytest.raises(ConfigError, match=words):
            fake.settings.require_backend()
        with pytest.raises(ConfigError, match=words):
            fake.channels()[0].open(LIMITS)
        assert not fake.rigs["1"].events


def test_a_usb_6002_runs_dc_steps_with_the_error_of_its_only_range():
    stage = {"line": "Dev1/ao1", "amps_per_volt": 1, "max_a": 8}
    shunt = {"line": "Dev1/ai0", "per_volt": 4, "range_v": 2.1}
    lines = wiring(MODULE, watchdog="none", **AMPLIFIED | {"power_stage": stage, "current": shunt})
    with bench(USB_6002, lines) as fake:
        guard = Guard(fake.channels()[0], MODULE, Limits(allow_no_watchdog=True))
        assert guard.abilities.current_error_a == pytest.approx(0.04)
        with guard.session():
            assert all(guard.read(1, 1).current_a > 0.01 for _ in range(4))
            guard.set_current(-5)
            assert guard.read(1, 1).current_a == pytest.approx(-5, abs=0.04)


def test_a_wider_range_on_another_device_is_reported_and_hides_no_offset():
    with bench(replace(CDAQ_9185, input_ranges_v=(10,)), compactdaq()) as fake:
        channel = opened(fake)
        assert channel.abilities.current_error_a == pytest.approx(0.005 * 64)
        assert [row[0] for row in channel.survey() if row[1] is False] == ["current resolution"]


@pytest.mark.parametrize("enable", [{}, ENABLE])
def test_the_survey_warns_of_a_power_on_glitch_exactly_where_it_drives_current(enable):
    with bench(USB_6002, wiring(MODULE, watchdog="none", **AMPLIFIED, **enable)) as fake:
        warned = any(row[:2] == ("power-on", False) for row in opened(fake).survey())
        fake.daq.power_cycle("Dev1")
        assert warned == bool(fake.rigs["1"].events) == (not enable)


def test_a_device_that_tells_nothing_is_unknown_and_runs():
    with bench(ANY, wiring(MODULE, **COARSE)) as fake:
        channel = opened(fake)
        results = {check: passed for check, passed, _ in channel.survey()}
        assert results.pop("watchdog start") and set(results.values()) == {None}
        assert sum(map(len, channel.play(SINE))) == 200


def test_the_survey_finds_what_an_unknown_watchdog_refuses():
    with bench(replace(X_SERIES, product=None), wiring(MODULE, **COARSE)) as fake:
        assert ("watchdog start", False) in [row[:2] for row in opened(fake).survey()]
        assert not fake.daq.tasks


@pytest.mark.parametrize("playing", [False, True])
def test_outputs_that_another_process_holds_are_seized_by_a_reset(playing):
    with bench(USB_6211, wiring(MODULE, watchdog="none", **COARSE)) as fake:
        holder, other = opened(fake), fake.channels()[0]
        blocks = holder.play(SINE)
        next(blocks) if playing else holder.set_current(5)
        with pytest.raises(BenchFault, match="-50103"):
            other.off()
        other.seize()
        assert fake.rigs["1"].events and not fake.rigs["1"].is_on and fake.daq.resets == ["Dev1"]
        blocks.close()
        holder.close()
