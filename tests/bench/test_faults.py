import pytest
from fault_campaign import Round


@pytest.mark.parametrize("seed", range(16))
def test_faults_at_random_points_break_no_promise(tmp_path, seed):
    played = Round(tmp_path / "round", seed).run()
    assert played.struck and (played.is_beyond_software or not played.broken)


@pytest.mark.parametrize("seed", [10164, 20472, 20233, 20238])
def test_rounds_that_are_hard_to_pass(tmp_path, seed):
    """Two swaps that only the count shows, a stage that stays on behind a frozen shunt, a low reading in a hold."""
    assert not Round(tmp_path / "round", seed).run().broken
