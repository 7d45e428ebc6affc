import numpy as np
import pytest
from cycler_logs import CELL, LFP, LFP_CELL, NMC, Cycler

from battgrade.cycling.model.cell_model import CellModel
from battgrade.errors import ConfigError
from battgrade.estimators.soc.kalman import integrated_decay
from battgrade.estimators.soc.tracking import SocSettings, track

FILTERS = ["ekf", "ekf_continuous", "ekf_rls"]
METHODS = [*FILTERS, "ocv", "coulomb"]


def known(curve=NMC, module=CELL, std_v=0.008, r0=0.005, r1=0.003, tau_s=20.0):
    ocv = {"soc_pct": curve[0], "voltage_v": curve[1], "std_v": std_v}
    circuit = {"soc_pct": [50], "r0_ohm": [r0], "r1_ohm": [r1], "c1_f": [tau_s / r1]}
    return CellModel(module=module, capacity_ah=9, ocv=ocv, circuit=circuit)


def errors(cycler, method, initial, model=None, rows=slice(None), **noise):
    soc = track(cycler.trace(**noise)[rows], model or known(), SocSettings(method=method), initial)
    return soc["soc_pct"].to_numpy() - cycler.true_soc[rows], soc


@pytest.mark.parametrize("method", [*FILTERS, "ocv"])
@pytest.mark.parametrize("initial", [0, 55, 100, None])
def test_a_wrong_start_is_corrected_with_uneven_and_zero_steps(method, initial):
    cycler = Cycler(soc=80).drive(2000, periods_s=(0.0, 0.2, 1.0, 2.0))
    error, soc = errors(cycler, method, initial, noise_v=0.001)
    late = soc["time_s"].to_numpy() > 600
    assert np.sqrt(np.mean(error[late] ** 2)) < 1
    assert np.mean(np.abs(error) < 1.645 * soc["soc_std_pct"].to_numpy()) > 0.9
    assert (soc["voltage_v"] - soc["model_voltage_v"]).abs().median() < 0.005


def test_counting_keeps_its_error_until_a_long_rest():
    cycler = Cycler(soc=90).run(-5, 900).rest(100).run(-5, 900).rest(400).run(-5, 300)
    error, soc = errors(cycler, "coulomb", 70)
    np.testing.assert_allclose(error[soc["time_s"].to_numpy() < 2300], -20, atol=0.1)
    assert abs(error[-1]) < 0.5


def test_a_rest_on_a_plateau_does_not_reset_a_good_count():
    cycler = Cycler(soc=90, curve=(LFP[0], np.add(LFP[1], 0.01))).run(-5, 1800).rest(1000)
    error, _ = errors(cycler, "coulomb", 90, known(LFP, LFP_CELL, 0.015))
    assert abs(error[-1]) < 0.1


@pytest.mark.parametrize("method", [*FILTERS, "ocv"])
def test_on_a_plateau_the_uncertainty_stays_wide(method):
    cycler = Cycler(soc=75, curve=(LFP[0], np.add(LFP[1], 0.008))).drive(1500)
    error, soc = errors(cycler, method, 60, known(LFP, LFP_CELL, 0.015), noise_v=0.001)
    assert soc["soc_std_pct"][-1] > 8
    assert abs(error[-1]) < 1.645 * soc["soc_std_pct"][-1]


@pytest.mark.parametrize("method", FILTERS)
def test_a_filter_recovers_after_a_gap(method):
    cycler = Cycler(soc=95).drive(5000)
    time = cycler.trace().time_s
    error, _ = errors(cycler, method, 95, rows=(time < 1000) | (time > 4000))
    assert abs(error[-1]) < 1


@pytest.mark.parametrize("periods_s", [(1.0,), (0.0, 0.1, 0.5, 1.0)])
def test_rls_finds_the_circuit_from_a_wrong_model(periods_s):
    cycler = Cycler(soc=90).drive(3000, periods_s=periods_s).rest(600, 1)
    _, soc = errors(cycler, "ekf_rls", 70, known(r0=0.008, r1=0.0015, tau_s=35), noise_v=0.001)
    assert soc.select("r0_ohm", "r1_ohm", "c1_f").row(-1) == pytest.approx(
        (0.005, 0.003, 20 / 0.003), rel=0.05
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_row_never_depends_on_later_ones(method):
    trace, settings = Cycler(soc=80).drive(600).trace(noise_v=0.001), SocSettings(method=method)
    whole, half = (track(part, known(), settings, 60) for part in (trace, trace[:305]))
    np.testing.assert_allclose(whole[:305].to_numpy(), half.to_numpy(), rtol=1e-7)


@pytest.mark.parametrize("elapsed", [0, 0.01, 1, 3, 1e4])
def test_integration_is_stable_at_any_step(elapsed):
    assert integrated_decay(elapsed) == pytest.approx(np.exp(-elapsed), abs=1e-4)


def test_impedance_and_an_impossible_start_are_refused():
    trace = Cycler().rest(60).trace()
    with pytest.raises(ConfigError, match="needs a spectrum"):
        track(trace, known(), SocSettings(method="impedance"))
    with pytest.raises(ConfigError, match="initial_soc_pct"):
        track(trace, known(), initial_soc_pct=120)
