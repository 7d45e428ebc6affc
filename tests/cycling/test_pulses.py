import numpy as np
import pytest
from cycler_logs import CELL, Cycler

from battgrade.cycling.log import Log
from battgrade.cycling.pulses.detection import find_pulses
from battgrade.cycling.pulses.fit import PulseSettings, fit_pulses
from battgrade.cycling.resistance import dc_resistance
from battgrade.errors import ConfigError
from battgrade.records import Trace

FLAT = ([0, 100], [3.7, 3.7])


def pulsed(seconds=30, **keys):
    return Cycler(soc=60, **{"curve": FLAT} | keys).rest(60).run(-20, seconds, period_s=0.1).rest(60, 1)


def test_hppc_has_a_pulse_each_way_at_each_level():
    pulses = find_pulses(Cycler().hppc().trace(noise_v=0.0005, noise_a=0.005), CELL)
    assert [round(pulse.current_a) for pulse in pulses] == [-20, 15] * 9


def test_a_drive_cycle_has_none():
    cycler = Cycler().rest(60)
    for current in np.linspace(-1, -20, 20):
        cycler.tick(current, 1)
    assert find_pulses(cycler.rest(60).trace(), CELL) == []


def test_a_pulse_cut_short_counts_and_a_run_to_empty_does_not():
    emptying = Cycler(soc=2).rest(60).run(-3, until_v=3.0, period_s=1).rest(60).trace()
    cut_short = Cycler(soc=1.5).rest(60).run(-25, until_v=3.0, period_s=0.1).rest(60).trace()
    assert find_pulses(emptying, CELL) == []
    assert [pulse.at_limit for pulse in find_pulses(cut_short, CELL)] == [True]


def test_current_that_lags_the_voltage_at_the_edges():
    time = np.array([0, 0.01, *np.linspace(0.02, 10, 50), 10.03, 10.03, 11, 12, 13])
    current = np.array([0, 0, *[-10] * 50, 0, -10, 0, 0, 0], dtype=float)
    voltage = np.array([4.0, 3.9, *[3.9] * 52, 4.0, 4.0, 4.0])
    (pulse,) = find_pulses(Trace(time, current, voltage), CELL)
    assert pulse.rested_v == 4.0


@pytest.mark.parametrize("pairs", [((0.003, 8.0),), ((0.004, 15.0), (0.004, 0.8))])
def test_least_squares_recovers_the_circuit_and_its_order(pairs):
    (fit,) = fit_pulses(Log(pulsed(pairs=pairs).trace(noise_v=0.0001), CELL))
    assert fit.r0_ohm == pytest.approx(0.005, rel=0.02)
    np.testing.assert_allclose(fit.pairs, pairs, rtol=0.03)
    assert fit.rmse_v < 0.0002


def test_the_fall_of_the_ocv_is_not_polarisation():
    log = Log(pulsed(curve=([0, 100], [3.2, 4.1]), pairs=((0.003, 8.0),)).trace(), CELL)
    assert fit_pulses(log, slopes_v_per_ah=[0.1])[0].pairs[0] == pytest.approx((0.003, 8.0), rel=0.01)
    assert fit_pulses(log)[0].pairs[0][0] > 0.0035


def test_the_published_reading():
    log = Log(pulsed(pairs=((0.003, 4.0),)).trace(), CELL)
    (fit,) = fit_pulses(log, PulseSettings(method="reading"))
    assert (fit.r0_ohm, *fit.pairs[0]) == pytest.approx((0.005, 0.003, 4.0), rel=0.03)
    with pytest.raises(ConfigError, match="one RC pair"):
        PulseSettings.parse({"method": "reading", "rc_pairs": 2})


def test_two_rows_give_only_r0():
    (fit,) = fit_pulses(Log(Cycler(soc=60, curve=FLAT).rest(60).run(-20, 10).trace(), CELL))
    assert fit.r0_ohm > 0.005
    assert (fit.pairs, fit.rmse_v) == ([], None)


def test_dc_resistance_from_a_pulse_else_a_step_else_nothing():
    expected = 0.005 + 0.003 * (1 - np.exp(-0.5))
    step = Cycler(curve=FLAT, r0=0.005).rest(60).run(-10, 600)
    assert dc_resistance(step.trace(), CELL) == pytest.approx(expected)
    step.r0 = 0.01
    assert dc_resistance(step.rest(600).run(-10, 10).trace(), CELL) == pytest.approx(expected + 0.005)
    assert dc_resistance(Cycler(period_s=30).rest(60).run(-10, 600).trace(), CELL) is None
    assert dc_resistance(Cycler().run(-10, 600).trace(), CELL) is None
