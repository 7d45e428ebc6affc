"""The nidaq driver, through the real nidaqmx classes on a fake of NI's driver."""

import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np
import pytest
from bench_rig import paper_unit
from fake_bench import COARSE, FakeBench, wiring
from fake_daq import Flaws

from battgrade import presets
from battgrade.bench.channel import Waveform
from battgrade.bench.drivers.daq import inputs as daq_input
from battgrade.bench.drivers.daq.settings import NidaqSettings
from battgrade.bench.safety.guard import Trip
from battgrade.bench.safety.limits import Limits
from battgrade.bench.sweep.excitation import ExcitationSettings
from battgrade.bench.sweep.measure import measure_spectrum
from battgrade.errors import BenchFault, ConfigError
from battgrade.records import ModuleType, Trace

MODULE = ModuleType(rated_ah=32, v_min=12, v_max=16.8, series=4)
LIMITS = Limits().for_device(MODULE)
SINE = Waveform(np.sin(2 * np.pi * np.arange(20) / 20), 20.0, 100)
TOP_DECADE = ExcitationSettings(f_min_hz=100, min_measure_s=0.3)


def bench(count=1, **keys):
    return FakeBench("nidaq", MODULE, [paper_unit("paper_4s1p") for _ in range(count)], **keys)


def opened(fake):
    channel = fake.channels()[0]
    channel.open(LIMITS)
    return channel


def multiplexed():
    return [wiring(MODULE, relay=f"Dev1/port0/line{line}", **COARSE) for line in (0, 1)]


def rms_error(excitation=TOP_DECADE, **keys):
    with bench(**{"wirings": [wiring(MODULE)], "block_s": 0.5} | keys) as fake:
        channel = opened(fake)
        spectrum = measure_spectrum(channel.play, excitation, MODULE, channel.abilities).spectrum
        channel.close()
        assert not fake.violations and not fake.daq.tasks and not fake.rigs["1"].is_on
    errors = np.abs(spectrum.z_ohm / fake.rigs["1"].load.impedance(spectrum.frequency_hz) - 1)
    return np.sqrt(np.mean(errors**2))


def test_the_published_band_is_measured_through_noise_hum_drift_and_skew():
    assert rms_error(ExcitationSettings(), wirings=[wiring(MODULE, monitors="", sweep_rate_hz=4000)]) < 3e-3


def test_skew_is_corrected_only_where_there_is_some(monkeypatch):
    assert rms_error() < 5e-3 and rms_error(flaws=Flaws(simultaneous=True)) < 5e-3
    monkeypatch.setattr(daq_input.Scan, "delays_s", lambda scan: np.zeros(7))
    assert rms_error() > 0.01


def test_a_compactdaq_shares_its_chassis_trigger_and_reads_taps_on_another_module():
    lines = wiring(MODULE, "cDAQ1Mod1", stage=False, monitors="cDAQ1Mod3")
    lines["source"]["line"] = "cDAQ1Mod2/ao0"
    assert rms_error(wirings=[lines]) < 0.01


def test_time_stamps_follow_the_rate_that_the_device_really_uses():
    with bench(block_s=0.1) as fake:
        blocks = list(opened(fake).play(Waveform(SINE.cycle_a, 7003.0, 200)))
    periods_s = np.diff(Trace.concat(blocks).time_s)
    assert len(periods_s) == 3999 and max(map(len, blocks)) < 720
    assert np.ptp(periods_s) < 1e-9 and 1e-4 < 1 / periods_s[0] / 7003 - 1 < 0.02


@pytest.mark.parametrize("changes", [{}, {"cells_from_negative": True}, {"monitors": "Dev9"}])
def test_a_dc_step_reads_current_string_cells_and_temperature(changes):
    lines = wiring(MODULE, **changes)
    lines["power_stage"] |= {"offset_v": 1.5, "amps_per_volt": -8}
    lines["voltage"] |= {"offset_v": -2.0}
    lines["cells"] = [tap | {"per_volt": 2, "range_v": 10} for tap in lines["cells"]]
    with bench(wirings=[lines]) as fake:
        channel = opened(fake)
        channel.set_current(-20)
        block = channel.read(1.0, 0.1)
        assert fake.rigs["1"].current_a == pytest.approx(-20, abs=0.01)
        channel.close()
        assert fake.daq.levels["Dev1/ao1"] == 1.5
    assert len(block) == 10 and block.time_s[-1] == pytest.approx(channel.now_s())
    assert block.current_a == pytest.approx(-20, abs=0.01) and 14.4 < block.voltage_v[-1] < 14.6
    assert block.cell_v[-1] == pytest.approx(block.voltage_v[-1] / 4, abs=0.02)
    assert block.temperature_c == pytest.approx(24.5, abs=0.1)


@pytest.mark.parametrize("current_a", [64.1, -64.1, math.nan])
def test_a_current_out_of_range_is_refused(current_a):
    with bench() as fake:
        with pytest.raises(BenchFault, match="cannot drive"):
            opened(fake).set_current(current_a)
        with pytest.raises(BenchFault, match="cannot play"):
            next(opened(fake).play(Waveform(SINE.cycle_a * current_a, 20.0, 1)))
        assert not fake.rigs["1"].events


@pytest.mark.parametrize("playing", [False, True])
@pytest.mark.parametrize(
    ("kind", "word"),
    [("timeout", "-200284"), ("overflow", "-200279"), ("lost", "-201003"), ("garbage", "garbled")],
)
def test_a_fault_zeroes_the_source_and_the_channel_opens_again(kind, word, playing):
    with bench() as fake:
        channel, rig = opened(fake), fake.rigs["1"]
        fake.daq.faults.add(kind, when=lambda: rig.is_on)
        with pytest.raises(BenchFault, match=word):
            list(channel.play(SINE)) if playing else (channel.set_current(5), channel.read(1, 1))
        assert rig.events and not rig.is_on
        channel.open(LIMITS)
        assert len(Trace.concat(list(channel.play(SINE)))) == 2000
        channel.close()
        assert not fake.daq.tasks


@pytest.mark.parametrize("per_volt", [4, -4])
def test_a_clipped_divider_trips_and_the_current_can_still_be_read(per_volt):
    lines = wiring(MODULE, voltage={"line": "Dev1/ai1", "per_volt": per_volt, "range_v": 5})
    with bench(wirings=[lines]) as fake:
        fake.rigs["1"].load.ocv_v, channel = 20.1, opened(fake)
        channel.set_current(5)
        with pytest.raises(Trip, match="voltage input Dev1/ai1 clipped at its high end, which is 20 V"):
            channel.read(1, 1)
        assert not fake.rigs["1"].is_on
        after = channel.read(1, 1)
    assert after.current_a == pytest.approx(0, abs=0.01) and after.voltage_v == np.inf


@pytest.mark.parametrize("playing", [False, True])
def test_a_stage_that_runs_away_trips_and_shows_after_off(playing):
    with bench(block_s=0.5) as fake:
        channel, rig = opened(fake), fake.rigs["1"]
        rig.spoil = lambda trace: replace(trace, current_a=trace.current_a - 160)
        with pytest.raises(Trip, match=r"current input Dev1/ai\d clipped at its low end"):
            list(channel.play(SINE)) if playing else (channel.set_current(-32), channel.read(1, 1))
        assert rig.events and not rig.is_on
        channel.off()
        assert channel.read(1, 1).current_a == pytest.approx(-80)


def test_the_current_is_read_after_off_in_the_middle_of_a_waveform():
    with bench(block_s=0.5) as fake:
        channel = opened(fake)
        blocks = channel.play(SINE)
        next(blocks)
        channel.off()
        assert channel.read(0.5, 0.5).current_a == pytest.approx(0, abs=0.01)
        blocks.close()
        channel.close()
        assert not fake.daq.tasks


def test_off_needs_no_open():
    with bench() as fake:
        opened(fake).set_current(5)
        fake.daq.tasks.clear()  # as when the process is killed
        fake.channels()[0].off()
        assert fake.rigs["1"].events and not fake.rigs["1"].is_on and not fake.daq.tasks


@pytest.mark.parametrize(("monitors", "playing"), [("Dev1", False), ("Dev1", True), ("Dev9", False)])
@pytest.mark.parametrize(("per_volt", "shift_c"), [(100, 500), (-100, 500), (-100, -500)])
def test_a_sensor_at_its_rail_reads_as_beyond_that_end(monitors, playing, per_volt, shift_c):
    lines = wiring(MODULE, monitors=monitors, **COARSE)
    lines["temperature"]["per_volt"] = per_volt
    with bench(wirings=[lines], block_s=1) as fake:
        fake.rigs["1"].spoil = lambda trace: replace(trace, temperature_c=trace.temperature_c + shift_c)
        block = Trace.concat(list(opened(fake).play(SINE))) if playing else opened(fake).read(0.2, 0.1)
    assert (block.temperature_c == shift_c * np.inf).all() and np.isfinite(block.cell_v).all()


def test_clipped_taps_against_the_negative_terminal_give_no_nan():
    lines = wiring(MODULE, cells_from_negative=True)
    lines["cells"] = [tap | {"per_volt": 4} for tap in lines["cells"]]
    with bench(wirings=[lines]) as fake:
        fake.rigs["1"].spoil = lambda trace: replace(trace, cell_v=trace.cell_v + np.array([0, 30, 0, -30]))
        cell_v = opened(fake).read(0.1, 0.1).cell_v[0]
    assert cell_v == pytest.approx([3.7, np.inf, np.inf, -np.inf], abs=0.01)


@pytest.mark.parametrize("leave", ["close the iterator", "off"])
def test_leaving_a_waveform_early_zeroes_the_source(leave):
    with bench(block_s=0.3) as fake:
        channel = opened(fake)
        blocks = channel.play(SINE)
        next(blocks)
        assert fake.rigs["1"].is_on
        channel.off() if leave == "off" else blocks.close()
        assert not fake.rigs["1"].is_on
        if leave == "off":
            with pytest.raises(BenchFault, match="switched off"):
                next(blocks)


def test_off_gets_through_while_another_thread_is_blocked_in_a_read():
    with bench() as fake:
        channel, rig, reading, release = opened(fake), fake.rigs["1"], threading.Event(), threading.Event()
        channel.set_current(5)
        rig.clock.sleep = lambda duration_s: (reading.set(), release.wait(20))
        reader = threading.Thread(target=channel.read, args=(1, 1))
        reader.start()
        assert reading.wait(20)
        channel.off()
        assert not rig.is_on and reader.is_alive()
        release.set()
        reader.join()


@pytest.mark.parametrize("changes", [{}, {"watchdog": "enable", "enable": "Dev1/port0/line7"}])
def test_the_watchdog_is_fed_by_reads_and_acts_once_they_stop(changes):
    with bench(wirings=[wiring(MODULE, **COARSE, **changes)], block_s=1, watchdog_s=5) as fake:
        channel, rig = opened(fake), fake.rigs["1"]
        rig.clock.sleep(100)
        channel.set_current(5)
        channel.read(20, 1)
        assert rig.is_on
        rig.clock.sleep(6)
        fake.daq.poll()
        assert not rig.is_on
        fake.daq.tasks.clear()  # as when the process is killed
        successor = opened(fake)
        assert not rig.is_on
        successor.set_current(2)
        assert rig.current_a == pytest.approx(2, abs=0.01)


def test_a_device_that_stays_lost_is_left_to_its_watchdog():
    with bench() as fake:
        channel, rig = opened(fake), fake.rigs["1"]
        channel.set_current(5)
        fake.daq.faults.add("lost", times=math.inf)
        with pytest.raises(BenchFault):
            channel.close()
        assert rig.is_on
        rig.clock.sleep(301)
        fake.daq.poll()
        assert not rig.is_on


def test_a_watchdog_that_the_device_lacks_is_found_before_any_current():
    with bench(flaws=Flaws(watchdog=False)) as fake, pytest.raises(BenchFault, match="watchdog=none"):
        opened(fake)


def test_channels_behind_relays_take_turns():
    with bench(2, wirings=multiplexed()) as fake:
        fake.rigs["2"].load.ocv_v = 13.0
        readings = {}

        def use(channel):
            for _ in range(3):
                channel.open(LIMITS)
                channel.set_current(1)
                readings.setdefault(channel.name, []).append(round(channel.read(1, 1).voltage_v[0], 1))
                channel.close()

        threads = [threading.Thread(target=use, args=(channel,)) for channel in fake.channels()]
        [thread.start() for thread in threads]
        [thread.join() for thread in threads]
        assert readings == {"1": [14.8] * 3, "2": [13.0] * 3}
        assert not fake.violations and not any(fake.daq.levels.values())


def test_off_frees_a_channel_that_waits_and_leaves_the_working_one_alone():
    with bench(2, wirings=multiplexed()) as fake:
        working, waiting = fake.channels()
        working.open(LIMITS)
        working.set_current(5)
        with ThreadPoolExecutor() as pool:
            opening = pool.submit(waiting.open, LIMITS)
            while wait([opening], timeout=0.05).not_done:
                waiting.off()
        waiting.close()
        assert "waited" in str(opening.exception()) and fake.rigs["1"].is_on and not fake.rigs["2"].events


def test_no_relay_moves_while_current_still_flows():
    with bench(2, wirings=multiplexed()) as fake:
        first, second = fake.channels()
        first.open(LIMITS)
        fake.rigs["1"].spoil = lambda trace: replace(trace, current_a=trace.current_a + 2)
        with pytest.raises(BenchFault, match="no relay was switched"):
            first.close()
        with pytest.raises(BenchFault, match="no relay was switched"):
            second.open(LIMITS)
        assert fake.daq.levels["Dev1/port0/line0"] and not fake.daq.levels["Dev1/port0/line1"]


@pytest.mark.parametrize(
    ("channels", "words"),
    [
        ([wiring(MODULE), wiring(MODULE)], "each a `relay`"),
        ([wiring(MODULE, relay="Dev1/port0/line0")] * 2, "both use the relay"),
        ([wiring(MODULE, "Dev2", monitors="Dev1", first_monitor=10), wiring(MODULE)], "one input task"),
        ([wiring(MODULE, current=None)], "needs the inputs"),
        ([wiring(MODULE, voltage={"line": "Dev2/ai1", "per_volt": 4})], "on one device"),
        ([wiring(MODULE, voltage={"line": "Dev1/ai0", "per_volt": 4})], "used for two things"),
        ([wiring(MODULE, voltage={"line": "Dev1/ai0:1", "per_volt": 4})], "not one line"),
        ([wiring(MODULE, voltage={"line": "Dev1/ai1", "per_volt": 1})], "would clip at 16.8 V"),
        ([wiring(MODULE, dc_current=None)], "would clip at 64 A"),
        ([wiring(MODULE, source={"line": "Dev1/ao0", "amps_per_volt": 0.1, "max_a": 2})], "needs more than"),
        ([wiring(MODULE, source={"line": "Dev2/ao0", "amps_per_volt": 1, "max_a": 2})], "share its trigger"),
        ([wiring(MODULE, watchdog="enable")], "needs an `enable`"),
        ([wiring(MODULE, cells=wiring(MODULE)["cells"][:3])], "3 taps"),
        ([wiring(MODULE, source=None, power_stage=None)], "needs a `source`"),
        ([], "is empty"),
    ],
)
def test_unusable_wiring_is_refused(channels, words):
    with pytest.raises(ConfigError, match=words):
        NidaqSettings.parse({"channels": dict(enumerate(channels))}, "instrument.").make_channels(MODULE)


def test_without_the_driver_the_message_says_what_to_install(monkeypatch):
    from nidaqmx.errors import DaqNotFoundError

    def missing(*args):
        raise DaqNotFoundError(
            "Could not find an installation of NI-DAQmx. Please ensure that it is installed."
        )

    monkeypatch.setattr("nidaqmx.utils._select_interpreter", missing)
    settings = NidaqSettings.parse(presets.load("instrument", "nidaq"))
    assert settings.make_channels(MODULE)[0].abilities.max_ac_current_a == 1
    assert settings.resources("1") == ["nidaq:dev1"]
    with pytest.raises(ConfigError, match="Install NI-DAQmx"):
        settings.require_backend()


def test_the_settings_import_neither_backend():
    code = "import sys, battgrade.bench.instruments; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "battgrade.bench.drivers.scpi.visa" in modules and not {"nidaqmx", "pyvisa"} & set(modules.split())
