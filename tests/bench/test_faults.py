import pytest
from fault_campaign import run_round


@pytest.mark.parametrize("seed", range(9))
def test_faults_at_random_points_break_no_promise(tmp_path, seed):
    struck, _, broken = run_round(tmp_path / "round", seed)
    assert struck and not broken
