import pytest
from fault_campaign import Round


@pytest.mark.parametrize("seed", range(16))
def test_faults_at_random_points_break_no_promise(tmp_path, seed):
    played = Round(tmp_path / "round", seed).run()
    assert played.struck and (played.is_beyond_software or not played.broken)
