"""`calibrate` and `estimate` from the command line, and reference sets on disk."""

from dataclasses import replace

import polars as pl
import pytest
from rapid_lots import MODULE, TABLE, calibration, changed, lot

from battgrade.estimators.soh.calibration import Calibration
from battgrade.pipeline.calibrating import write_calibration
from battgrade.readers.reference import read_reference, write_reference

SMALL = lot(12, spectra=False)


def test_a_reference_set_comes_back_as_written(tmp_path):
    names = ["007", "=1+1", "a, ü"]
    some = lot(3)
    written = changed(some, measurement_id=pl.Series(names), soh_pct=pl.Series([None, 80.5, 70.0]))
    spectra = dict(zip(names[:2], some.spectra.values(), strict=False))
    write_reference(tmp_path, replace(written, spectra=spectra, module=MODULE, protocol={"rest_s": 3}))
    read = read_reference(tmp_path)
    assert read.measurements.equals(written.measurements)
    assert (read.module, read.protocol, list(read.spectra)) == (MODULE, {"rest_s": 3}, names[:2])
    assert read.spectra["007"].z_ohm == pytest.approx(spectra["007"].z_ohm, rel=1e-12)


def test_calibrate_a_run_then_estimate(cli, tmp_path):
    write_reference(tmp_path / "run" / "reference", replace(lot(20), module=MODULE))
    write_reference(tmp_path / "new", changed(lot(15, seed=3), soh_pct=pl.lit("not measured yet")))
    made = cli("calibrate", f"input={tmp_path / 'run'}")
    assert made.status == 0 and "20 modules" in made.stdout
    assert made.table("validation")["error_pct"].abs().mean() < 2.5
    assert "not a guarantee" in (made.out / "validation.html").read_text(encoding="utf-8")
    assert Calibration.load(made.out).module == MODULE

    words = ("estimate", f"input={tmp_path / 'new'}", f"calibration={made.out / 'calibration'}")
    usual, strict = cli(*words), cli(*words, "grading.max_misgrade_pct=0.1")
    assert usual.status == 0
    assert usual.table("estimates")["grade"].count() > strict.table("estimates")["grade"].count()
    assert cli(*words, "module=a123").table("estimates")["unlike"].all()


def test_the_module_type_and_the_inputs_are_the_users(cli, tmp_path):
    write_reference(tmp_path, SMALL)
    assert Calibration.load(cli("calibrate", f"input={tmp_path}").out).module is None
    chosen = Calibration.load(cli("calibrate", f"input={tmp_path}", "module=a123", "ignore=[x_late_v]").out)
    assert chosen.module.rated_ah == 2.5
    assert chosen.soh.regression.inputs.columns == ("ocv_v", "x_early_v")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SMALL.measurements.head(6), "at least 9 modules"),
        (SMALL.measurements.drop("soh_pct"), "measured soh_pct, and there are 0"),
        (SMALL.measurements.drop("module_id"), "module_id"),
        (SMALL.measurements.with_columns(pl.col("soh_pct") / 100), "fraction"),
        (SMALL.measurements.with_columns(soh_pct=80.0), "in every row"),
        (SMALL.measurements.with_columns(pl.col("soh_pct") * 10), "Give it in percent"),
        (SMALL.measurements.with_columns(measurement_id=pl.lit("a")), "'a' is in several rows"),
        (SMALL.measurements.select("measurement_id", "module_id", "soh_pct"), "nothing to learn"),
    ],
)
def test_an_unusable_set_is_refused_before_anything_is_written(cli, tmp_path, table, message):
    table.write_csv(tmp_path / "measurements.csv")
    result = cli("calibrate", f"input={tmp_path}")
    assert result.status == 2 and message in result.stderr and "measurements.csv" in result.stderr
    assert not result.out.exists()


def test_missing_folders_are_named(cli, tmp_path):
    assert "no measurements.csv" in cli("calibrate", f"input={tmp_path}").stderr
    assert "holds no calibration" in cli("estimate", f"input={tmp_path}", f"calibration={tmp_path}").stderr


def test_the_page_draws_and_keeps_ids_as_text(tmp_path, open_page):
    model = calibration().soh.model_copy(update={"left_out": {"<b id=bold>7": "it has no spectrum"}})
    write_calibration(tmp_path, calibration().model_copy(update={"soh": model}), TABLE)
    with open_page(tmp_path / "validation.html") as page:
        page.wait_for_function("document.querySelectorAll('.js-plotly-plot').length == 5")
        assert page.locator("#bold").count() == 0
        assert "<b id=bold>7" in page.inner_text("main")
