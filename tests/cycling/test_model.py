from dataclasses import replace

import numpy as np
import pytest
from cycler_logs import CELL, LFP, NMC, Cycler

from battgrade.cycling.analysis import analyse
from battgrade.cycling.log import Log
from battgrade.cycling.model.cell_model import CellModel, build_model
from battgrade.cycling.model.circuit import recur
from battgrade.cycling.model.ocv_curve import OcvCurve, soc_from_voltage
from battgrade.errors import InputError

MIDDLE = np.array([35.0, 55.0, 75.0])


@pytest.fixture(scope="module")
def hppc():
    return Cycler().hppc()


@pytest.fixture(scope="module")
def slow():
    return Cycler().rest(600, 60).run(-0.5, until_v=3.0, period_s=60).trace()


@pytest.fixture(scope="module")
def model(hppc):
    return build_model([hppc.trace(noise_v=0.0003)], CELL)


def test_hppc_alone_gives_a_model(model):
    assert model.capacity_ah == pytest.approx(9, rel=0.01)
    np.testing.assert_allclose(model.ocv.voltage_at(MIDDLE), np.interp(MIDDLE, *NMC), atol=0.004)
    np.testing.assert_allclose(model.circuit.r0_at(MIDDLE), 0.005, rtol=0.03)
    ((ohm, tau_s),) = model.circuit.pairs_at(MIDDLE)
    np.testing.assert_allclose([ohm / 0.003, tau_s / 20], 1, atol=0.06)


def test_a_slow_pair_is_found_in_the_rests(slow):
    trace = Cycler(pairs=((0.004, 150.0), (0.002, 5.0))).hppc().trace()
    pairs = build_model([trace, slow], CELL).circuit.pairs_at(np.array([55.0]))
    np.testing.assert_allclose(np.squeeze(pairs), [(0.004, 150), (0.002, 5)], rtol=0.1)


def test_across_gaps_soc_comes_from_the_rested_voltage(hppc, slow):
    trace = hppc.trace()
    starts_s = np.array([pulse.start_s for pulse in Log(trace, CELL).pulses[::2]])
    kept = (np.abs(trace.time_s[:, None] - starts_s - 40) < 90).any(axis=1)
    pulses = analyse([Log(trace[kept], CELL), Log(slow, CELL)]).tables["pulses"]
    true_soc = np.interp(pulses["start_s"], trace.time_s, hppc.true_soc)
    assert len(pulses) == 18
    np.testing.assert_allclose(pulses["soc_pct"], true_soc, atol=1)
    alone = analyse([Log(trace[kept], CELL)])
    assert alone.model is None and "OCV curve" in alone.why_no_model
    assert alone.tables["pulses"]["soc_pct"][2:].null_count() == 16


def test_the_model_is_from_one_temperature(hppc):
    warm, cold = hppc.trace(), Cycler(r0=0.008).hppc().trace()
    traces = [
        replace(t, temperature_c=np.full(len(t), c)) for t, c in ((cold, 0.0), (cold, 1.0), (warm, 24.0))
    ]
    model = build_model(traces, CELL)
    assert model.temperature_c == 24
    np.testing.assert_allclose(model.circuit.r0_at(MIDDLE), 0.005, rtol=0.03)


def test_a_plain_fast_cycle_gives_a_rough_curve_that_says_so(model):
    trace = Cycler(soc=40).charge().rest(600).run(-10, until_v=3.0).rest(600).trace(noise_v=0.001)
    rough = build_model([trace], CELL).ocv
    assert rough.std_v > 3 * model.ocv.std_v
    np.testing.assert_allclose(rough.voltage_at(MIDDLE), np.interp(MIDDLE, *NMC), atol=rough.std_v)


def test_a_model_survives_its_file(model, tmp_path):
    model.save(tmp_path / "model.yaml")
    assert CellModel.load(tmp_path / "model.yaml") == model


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version: 1", "format_version: 2", "newer battgrade"),
        ("format_version: 1", "", "not a cell model"),
        ("r0_ohm: [", "r0_ohm: [1, ", "one value per soc_pct"),
        ("r0_ohm: [", "r0_ohm: [[", "not valid YAML"),
        ("capacity_ah: ", "capacity_ah: -", "capacity_ah"),
    ],
)
def test_a_damaged_model_is_refused(model, tmp_path, old, new, cause):
    model.save(path := tmp_path / "model.yaml")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=cause):
        CellModel.load(path)


def test_soc_from_voltage_is_vague_on_a_plateau():
    sloped, flat = (
        OcvCurve.of_module(CELL.model_copy(update={"ocv": list(zip(*c, strict=True))})) for c in (NMC, LFP)
    )
    clear, vague = soc_from_voltage(sloped, 3.81), soc_from_voltage(flat, 3.295)
    assert clear.soc_pct == pytest.approx(60) and clear.high_pct - clear.low_pct < 6
    assert vague.high_pct - vague.low_pct > 40
    assert soc_from_voltage(sloped, 1.5) is None


def test_the_recurrence_equals_a_loop():
    decay, gain = np.random.default_rng(0).random((2, 100))
    state, expected = 0.0, []
    for a, b in zip(decay, gain, strict=True):
        expected.append(state := a * state + b)
    np.testing.assert_allclose(recur(decay, gain), expected)


def test_a_file_per_soc_level_is_one_test(slow):
    def level(soc):
        cycler = Cycler(soc=soc, r0=0.01 - soc / 20000).rest(900, 15)
        return cycler.run(-20, 10, period_s=0.25).rest(120, 1).run(10, 10, period_s=0.25).rest(120, 1).trace()

    socs = [95, 75, 55, 35, 15]
    analysis = analyse([Log(trace, CELL) for trace in (slow, *map(level, socs))])
    np.testing.assert_allclose(analysis.tables["pulses"]["soc_pct"][::2], socs, atol=1)
    np.testing.assert_allclose(analysis.model.circuit.r0_at(MIDDLE), 0.01 - MIDDLE / 20000, rtol=0.05)
    assert "differ" not in analysis.model.notes[-1]
