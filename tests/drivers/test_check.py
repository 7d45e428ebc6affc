"""`battgrade check` on sound and on miswired benches."""

import json
import math
import signal
from dataclasses import replace

import numpy as np
import pytest
from bench_rig import Circuit, paper_unit
from daq_models import USB_6211, X_SERIES
from fake_bench import COARSE, FakeBench, wiring
from fake_daq import Flaws

from battgrade.bench.check.self_test import SelfTest
from battgrade.bench.drivers.daq.settings import NidaqSettings
from battgrade.bench.instruments import holding
from battgrade.bench.safety.limits import Limits
from battgrade.bench.sweep.correction import smoothed
from battgrade.bench.sweep.excitation import ExcitationSettings
from battgrade.bench.sweep.measure import measure_spectrum
from battgrade.errors import ConfigError, InputError
from battgrade.records import ModuleType

MODULE = ModuleType(rated_ah=32, v_min=12, v_max=16.8, series=4)
RESISTOR = ("resistor_ohm=0.02", "excitation.f_min_hz=100", "excitation.min_measure_s=0.3")


def resistor():
    return Circuit(0.02, series=4)


@pytest.fixture
def check(cli, tmp_path):
    def run(fake, *words):
        result = cli("check", f"instrument={fake.write(tmp_path / 'bench.yaml')}", *words)
        assert not any(rig.is_on for rig in fake.rigs.values()) and not fake.violations
        return result

    return run


def failures(result):
    rows = result.table("checks").iter_rows(named=True)
    return {row["check"]: row["detail"] for row in rows if row["result"] == "fail"}


def test_the_simulated_bench_passes_and_gets_a_table(cli, open_page):
    result = cli("check", "instrument.channels=2")
    table = result.table("correction")
    assert result.status == 0 and "2 of 2 simulated channels passed" in result.stdout
    assert set(table["channel"]) == {"1", "2"} and 0 < (table["gain"] - 1).abs().max() < 0.003
    with open_page(result.out / "check.html") as page:
        assert "power stage polarity" in page.inner_text("body")


@pytest.mark.parametrize("kind", ["nidaq", "scpi", "scpi_pair"])
def test_no_current_flows_unless_what_is_connected_is_named(check, kind):
    with FakeBench(kind, MODULE, [paper_unit("paper_4s1p")]) as fake:
        assert check(fake).status == 0
        assert "voltage zero" in failures(check(fake, *RESISTOR))
        assert not fake.rigs["1"].events


@pytest.mark.parametrize("kind", ["nidaq", "scpi", "scpi_pair"])
def test_a_module_shows_gain_and_polarity(check, kind):
    with FakeBench(kind, MODULE, [paper_unit("paper_4s1p")]) as fake:
        result = check(fake, "module=paper_4s1p")
    results = dict(result.table("checks").select("check", "result").iter_rows())
    assert result.status == 0 and results["source polarity"] == "pass"
    assert results["power stage"] == ("skipped" if kind == "scpi_pair" else "pass")


@pytest.mark.parametrize(
    ("changes", "load", "failed", "word"),
    [
        ({"source": {"amps_per_volt": -0.5}}, resistor, "source", "reversed"),
        ({"source": {"amps_per_volt": 0.7}}, resistor, "source", "amps_per_volt"),
        ({"voltage": {"per_volt": -4}}, resistor, "source polarity", "swapped"),
        ({"voltage": {"per_volt": 5}}, resistor, "correction", "too much to correct"),
        ({"voltage": {"offset_v": 0.01}}, resistor, "voltage zero", "offset_v"),
        ({"dc_current": {"offset_v": 0.002}}, resistor, "current zero", "offset_v"),
        ({"voltage": {"per_volt": -4}}, None, "contact", "reversed"),
        ({"power_stage": {"amps_per_volt": -8}}, None, "power stage", "reversed"),
        (
            {"power_stage": {"amps_per_volt": -8}, "dc_current": {"per_volt": -400}},
            None,
            "power stage polarity",
            "swapped",
        ),
    ],
)
def test_a_config_that_differs_from_the_wiring_is_found(check, changes, load, failed, word):
    with FakeBench("nidaq", MODULE, [load() if load else paper_unit("paper_4s1p")]) as fake:
        for line, keys in changes.items():
            fake.config["channels"]["1"][line] |= keys
        result = check(fake, *(RESISTOR if load else ["module=paper_4s1p"]))
    assert result.status == 1 and word in failures(result)[failed]
    assert result.table("correction").is_empty() == ("zero" not in failed)


def idle_neighbour(fake, seed, *, string):
    """Cell 3's tap, or the whole sense harness, reads another module at the same voltage."""
    rng = np.random.default_rng(seed)

    def spoil(trace):
        idle_v = 3.7 + 1e-4 * rng.standard_normal(trace.cell_v.shape)
        cell_v = np.where(np.array([string, string, True, string]), idle_v, trace.cell_v)
        return replace(trace, cell_v=cell_v, voltage_v=idle_v.sum(axis=1) if string else trace.voltage_v)

    fake.rigs["1"].spoil = spoil


@pytest.mark.parametrize("string", [True, False])
@pytest.mark.parametrize("kind", ["nidaq", "scpi", "source only"])
def test_a_sense_harness_on_an_idle_neighbour_fails_whatever_the_noise(kind, string):
    for seed in range(2 if kind == "scpi" else 6):
        keys = {"wirings": [wiring(MODULE, stage=False, **COARSE)]} if kind == "source only" else {}
        with FakeBench("nidaq" if keys else kind, MODULE, [paper_unit("paper_4s1p")], **keys) as fake:
            idle_neighbour(fake, seed, string=string)
            test = SelfTest(fake.channels()[0])
            test.with_module(MODULE, Limits())
        failed = [each.detail for each in test.findings.rows if each.result == "fail"]
        assert failed and all("on another module" in each and (string or "cell 3" in each) for each in failed)


def test_a_resistance_that_no_module_has_fails(check):
    with FakeBench("nidaq", MODULE, [Circuit(0.3, ocv_v=14.8, series=4)]) as fake:
        assert "too much for this module" in failures(check(fake, "module=paper_4s1p"))["source polarity"]


@pytest.mark.parametrize("words", [RESISTOR, ["module=paper_4s1p"]])
def test_a_source_that_stays_on_is_an_alarm_and_ends_the_check(check, words):
    loads = [resistor() if words is RESISTOR else paper_unit("paper_4s1p") for _ in range(2)]
    with FakeBench("nidaq", MODULE, loads) as fake:
        rig = fake.rigs["1"]
        rig.spoil = lambda trace: replace(
            trace, current_a=trace.current_a - 3 * bool(rig.events and not rig.is_on)
        )
        result = check(fake, *words)
    assert result.status == 1 and "CURRENT STILL FLOWS" in failures(result)["off"]
    assert "Do not touch" in result.stderr and not fake.rigs["2"].events


def test_the_device_is_asked_what_it_can_do(check):
    lines = wiring(MODULE, watchdog="enable", enable="Dev1/port0/line0")
    keys = {"wirings": [lines], "block_s": 1, "watchdog_s": 5}
    with FakeBench("nidaq", MODULE, [resistor()], flaws=Flaws(model=X_SERIES), **keys) as fake:
        results = dict(check(fake).table("checks").select("check", "result").iter_rows())
    assert {
        results[name] for name in ("device", "ranges", "start trigger", "watchdog", "watchdog start")
    } == {"pass"}
    with FakeBench("nidaq", MODULE, [resistor()], flaws=Flaws(model=USB_6211), **keys) as fake:
        assert "has no watchdog" in failures(check(fake))["device"]


def test_an_old_protection_latch_fails_one_check(check):
    with FakeBench("scpi", MODULE, [resistor()], daq=False) as fake:
        fake.mocks[0].latched.add("over-voltage")
        assert "switched itself off" in failures(check(fake))["interlocks"]
        assert check(fake).status == 0


def test_one_dead_instrument_does_not_stop_the_other_channels(check):
    loads = [paper_unit("paper_4s1p") for _ in range(2)]
    with FakeBench("scpi", MODULE, loads, daq=False) as fake:
        fake.mocks[0].faults.add("garbage", times=math.inf)
        result = check(fake)
    assert result.status == 1 and "1 of 2 channels passed" in result.stdout


def test_a_bench_that_a_run_holds_is_left_alone(check):
    with FakeBench("scpi", MODULE, [resistor()], daq=False) as fake, holding(fake.settings.resources("1")):
        result = check(fake)
    assert result.status == 2 and "held by another run" in result.stderr and not fake.mocks[0].received


def test_sigterm_switches_off(check):
    with FakeBench("nidaq", MODULE, [resistor()]) as fake:
        rig = fake.rigs["1"]
        rig.spoil = lambda trace: signal.raise_signal(signal.SIGTERM) if rig.is_on else trace
        assert "interrupted" in check(fake, *RESISTOR).stderr and rig.events


def test_smoothing_takes_out_noise_and_keeps_what_no_series_fits():
    frequency_hz, snr_db = np.geomspace(0.1, 1000, 41), np.full(41, 50.0)
    noise = np.random.default_rng(0).normal(0, 10**-2.5 / 2**0.5, (41, 2)) @ [1, 1j]
    filtered, shelf = 1.01 * (1 + 1j * frequency_hz / 3000), 1 + 0.05 / (1 + 1j * frequency_hz)
    assert (
        np.linalg.norm(smoothed(frequency_hz, filtered + noise, snr_db) - filtered)
        < np.linalg.norm(noise) / 2
    )
    assert np.array_equal(smoothed(frequency_hz, shelf + noise, snr_db), shelf + noise)


def test_the_correction_undoes_a_dividers_gain_and_delay(check):
    flaws, wirings = Flaws(voltage_gain=1.02, voltage_delay_s=2e-5), [wiring(MODULE, monitors="", **COARSE)]
    with FakeBench("nidaq", MODULE, [resistor()], flaws=flaws, wirings=wirings) as fake:
        result = check(fake, *RESISTOR)
    assert result.status == 0
    errors, unit = [], paper_unit("paper_4s1p")
    for correction in (None, str(result.out)):
        with FakeBench("nidaq", MODULE, [unit], flaws=flaws, wirings=wirings, correction=correction) as fake:
            (channel,) = fake.channels()
            channel.open(Limits().for_device(MODULE))
            excitation = ExcitationSettings(
                kind="stepped", f_min_hz=130, points_per_decade=4, min_measure_s=0.3
            )
            spectrum = measure_spectrum(channel.play, excitation, MODULE, channel.abilities).spectrum
            channel.close()
        errors.append(np.abs(spectrum.z_ohm / unit.impedance(spectrum.frequency_hz) - 1).max())
    assert errors[0] > 0.1 and errors[1] < 0.004


def test_tables_are_collected_channel_by_channel_and_refused_where_they_do_not_fit(check):
    with FakeBench("nidaq", MODULE, [resistor(), resistor()]) as fake:
        first = check(fake, *RESISTOR, "channel=1")
        second = check(fake, *RESISTOR, "channel=2", f"instrument.correction={first.out}")
        assert check(fake, "channel=3").status == check(fake, "resistor_ohm=1", "module=a123").status == 2

    def make(folder):
        return NidaqSettings.parse(fake.config | {"correction": folder}).make_channels(MODULE)

    assert all(channel.abilities.correction for channel in make(second.out))
    with pytest.raises(ConfigError, match="no table for channel 2"):
        make(first.out)
    fake.config["channels"]["1"]["voltage"]["per_volt"] = 4.1
    with pytest.raises(ConfigError, match="other inputs on channel 1"):
        make(second.out)
    stored = json.loads((second.out / "correction.json").read_text())
    stored["channels"]["2"]["gain"].pop()
    (second.out / "correction.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match="not a sound correction table"):
        make(second.out)
