"""What an earlier release stored still opens. The samples are simulated, and are never written again."""

from pathlib import Path

import polars as pl
import pytest

SAMPLES = sorted(Path(__file__).parent.glob("format_*"))
each_format = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)


@each_format
def test_a_run_grades_again_as_it_did(cli, sample):
    then, now = (
        pl.read_parquet(sample / "run/modules.parquet"),
        cli(f"input={sample / 'run'}").table("modules"),
    )
    assert set(then.columns) <= set(now.columns) and now["grade"].equals(then["grade"])
    for name in ("capacity_ah", "resistance_ohm", "soc_pct", "channel_hours"):
        assert now[name].to_list() == pytest.approx(then[name].to_list(), rel=0.001)


@each_format
def test_a_run_is_binned_and_its_spectra_fitted(cli, sample):
    assert len(cli("bin", f"input={sample / 'run'}", "pack.parallel=1").table("layout")) == 2
    assert cli("fit", f"input={sample / 'run'}").table("fits")["valid"].to_list() == [True, True]


@each_format
def test_a_model_follows_its_own_cell_to_empty(cli, sample):
    log = sample / "run/raw/M001/capacity-1.trace.parquet"
    soc = cli("track", f"input={log}", f"model={sample / 'model.yaml'}").table("soc")["soc_pct"]
    assert soc.max() > 97 and soc[-1] < 3
