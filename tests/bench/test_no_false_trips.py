import pytest
from real_logs import real_logs
from sound_modules import (
    capacity_test,
    on_simulator,
    own_curves,
    replayed_trips,
    resumed_trip,
    simulated_trip,
    windows_missed,
)

from battgrade.bench.simulator.lot import make_battery


@pytest.mark.parametrize("seed", range(12))
def test_a_sound_simulated_module_does_not_trip(tmp_path, seed):
    assert simulated_trip(tmp_path, seed) is None


@pytest.mark.parametrize("seed", range(10))
def test_a_test_that_stops_anywhere_knows_its_module_again(tmp_path, seed):
    assert windows_missed(tmp_path, seed) == []


def test_nearly_empty_modules_with_real_curves_are_not_taken_for_lfp(tmp_path, data):
    for module in own_curves(data):
        for soc_pct in (0.5, 4, 12):
            procedure = on_simulator(tmp_path, module, make_battery(module, 100, soc_pct))
            capacity_test(procedure)
            assert procedure.record.state.not_lfp


def test_real_logs_pass_the_checks_against_physics(data):
    logs = list(real_logs(data, every=40, most_rows=3000))
    assert len(logs) > 40 and not {
        name: trips for name, module, log in logs if (trips := replayed_trips(log, module))
    }


@pytest.mark.parametrize("seed", range(10))
def test_a_module_that_is_resumed_in_its_first_charge_is_known_again(tmp_path, seed):
    assert resumed_trip(tmp_path, seed) is None
