"""`battgrade compare`, on made-up runs whose differences are known."""

import polars as pl
import pytest
from report_runs import graded_modules, write_run

from battgrade import presets
from battgrade.store.files import write_json
from battgrade.store.run import start_run
from battgrade.store.tables import write_table


def lot(*values, source="measured", half=0.3):
    """Modules M001 onwards, from pairs of SOH and grade."""
    rows = graded_modules(len(values))
    for row, (soh, grade) in zip(rows, values, strict=True):
        row |= {"soh_pct": soh, "soh_low_pct": soh - half, "soh_high_pct": soh + half, "soh_source": source}
        row |= {"capacity_ah": 0.32 * soh, "grade": grade, "status": "graded" if grade else "needs_test"}
        row |= {"channel_hours": 10.0 if source == "measured" else 0.5}
    return rows


MEASURED = lot((90, "A"), (79, "B"), (65, "C"), (70.5, "B"))
ESTIMATED = lot((89, "A"), (83, "A"), (65, "C"), (69.5, None), source="estimated", half=3)


def write_sweep(folder, *variants):
    entries = [
        {"folder": str(index), "overrides": [word], "status": 2 if error else 0, "error": error}
        for index, (word, error) in enumerate(variants)
    ]
    write_json(folder / "sweep.json", {"format_version": 1, "command": "grade", "variants": entries})
    return folder


@pytest.fixture
def sweep(tmp_path):
    folder = tmp_path / "sweep"
    for name, rows, protocol in (("0", MEASURED, "full"), ("1", ESTIMATED, "staged")):
        write_run(folder / name, rows, config={"seed": 1, "out": name, "protocol": {"name": protocol}})
    failure = ("protocol=<img src=x>", "protocol=<img src=x> is not known.")
    return write_sweep(folder, ("protocol=full", None), ("protocol=staged", None), failure)


def test_variants_are_set_side_by_side(cli, sweep):
    result = cli("compare", f"input={sweep}")
    table = result.table("comparison")
    assert result.status == 0
    assert table["protocol"].to_list() == ["full", "staged", "<img src=x>"]
    assert table["status"].to_list() == ["ok", "ok", "failed"]
    assert table["grade_A", "grade_B", "needs_test"].rows() == [(1, 2, 0), (2, 0, 1), (None, None, None)]
    assert table["channel_hours"].to_list() == [40, 2, None]
    assert table["residual_pct"].to_list() == [0.31, 0.31, None]
    assert table["changed_grade"].to_list() == [None, 2, None]
    assert result.table("changes").rows() == [("M002", "B", "A"), ("M004", "B", "needs_test")]
    assert "protocol=staged: ok. A 2, C 1, Needs test 1" in result.stdout


def test_estimates_are_held_against_the_capacity_that_another_variant_measured(cli, sweep):
    full, staged, _ = cli("compare", f"input={sweep}").table("comparison").iter_rows(named=True)
    assert full["soh_error_pct"] is None
    assert staged["soh_error_pct"] == pytest.approx((1 + 4 + 0 + 1) / 4)
    assert (staged["checked"], staged["coverage_pct"], staged["misgraded"]) == (4, 75, 1)


def test_modules_of_different_lots_are_never_compared(cli, tmp_path):
    write_run(tmp_path / "runs" / "monday", MEASURED, config={"seed": 1})
    write_run(tmp_path / "runs" / "tuesday", ESTIMATED, config={"seed": 2})
    result = cli("compare", f"input={tmp_path / 'runs'}")
    table = result.table("comparison")
    assert table["variant", "seed"].rows() == [("monday", "1"), ("tuesday", "2")]
    assert table["soh_error_pct", "changed_grade"].rows() == [(None, None)] * 2
    assert result.table("changes").is_empty()


def test_a_run_graded_again_is_the_same_lot_whatever_its_rating(cli, tmp_path):
    first = write_run(tmp_path / "runs" / "a", MEASURED, config={"seed": 1})
    halved = [row | {"soh_pct": row["soh_pct"] / 2, "soh_source": "estimated"} for row in MEASURED]
    module = presets.load("module", "paper_4s1p") | {"rated_ah": 64}
    write_run(tmp_path / "runs" / "b", halved, config={"input": str(first)}, module=module)
    again = cli("compare", f"input={tmp_path / 'runs'}").table("comparison").row(1, named=True)
    assert (again["checked"], again["soh_error_pct"]) == (4, pytest.approx(0))


def test_a_sweep_of_fit_compares_residuals(cli, tmp_path):
    for name, residuals in (("0", [2.0, 3.0, 9.0]), ("1", [0.2, 0.4, None])):
        start_run(tmp_path / "s" / name, "fit", {"input": "spectra"})
        fits = pl.DataFrame({"residual_pct": residuals, "valid": [True, True, False]})
        write_table(tmp_path / "s" / name, "fits", fits)
    write_sweep(tmp_path / "s", ("circuit=one_arc", None), ("circuit=two_arc", None))
    table = cli("compare", f"input={tmp_path / 's'}").table("comparison")
    assert table["residual_pct"].to_list() == pytest.approx([3.0, 0.3])
    assert table["flagged_spectra"].to_list() == [1, 1]


@pytest.mark.parametrize("name", ["modules.parquet", "summary.json", "run.json"])
def test_a_damaged_variant_is_named_and_the_rest_compared(cli, sweep, name):
    (sweep / "0" / name).write_bytes(b"cut short")
    result = cli("compare", f"input={sweep}")
    assert result.status == 1
    assert name in result.stderr
    assert result.table("comparison")["status"].to_list() == ["unreadable", "ok", "failed"]


def test_an_earlier_comparison_in_the_folder_is_no_variant(cli, sweep):
    (sweep / "sweep.json").unlink()
    cli("compare", f"input={sweep}", out=sweep / "compared")
    assert cli("compare", f"input={sweep}").table("comparison")["variant"].to_list() == ["0", "1"]


@pytest.mark.parametrize(
    ("inside", "cause"), [("absent", "not a folder"), ("0", "single run"), ("empty", "holds no runs")]
)
def test_unusable_input_is_explained(cli, sweep, inside, cause):
    (sweep / "empty").mkdir()
    result = cli("compare", f"input={sweep / inside}")
    assert (result.status, result.out.exists()) == (2, False)
    assert cause in result.stderr


def test_the_page_shows_text_as_text(cli, sweep, open_page):
    with open_page(cli("compare", f"input={sweep}").out / "comparison.html") as page:
        page.wait_for_selector(".figure .bars")
        assert "protocol=<img src=x> is not known." in page.inner_text("main")
        assert "M004" in page.inner_text("#changes")
        assert page.locator("img").count() == 0
