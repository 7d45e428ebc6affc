import numpy as np
import polars as pl
import pytest

from battgrade.errors import InputError
from battgrade.estimators.life.fade import fades, read_fade_table
from battgrade.estimators.life.fleet import LifeSettings, read_fleet, remaining_cycles
from battgrade.estimators.life.forecast import lives

RATED_AH = 2.0
KNEE = ([0, 900, 1000, 1300], [100, 82, 70, 34])  # Cycle and SOH of a module of the usual pace.


def record(name, cycle, soh_pct):
    capacity_ah = np.asarray(soh_pct, dtype=float) * RATED_AH / 100
    return pl.DataFrame(
        {"module_id": name, "cycle": np.asarray(cycle, dtype=float), "capacity_ah": capacity_ah}
    )


def kneed(name, stretch=1.0, until=1300, every=20):
    """A module that reaches 70 % at cycle 1000 × `stretch`."""
    cycle = np.arange(0, until * stretch + 1, every)
    return record(name, cycle, np.interp(cycle / stretch, *KNEE))


def fleet(count=12):
    return pl.concat(kneed(f"F{n}", stretch) for n, stretch in enumerate(np.linspace(0.8, 1.2, count)))


def first_row(*tables, confidence_pct=90):
    return lives(pl.concat(tables), RATED_AH, LifeSettings(), confidence_pct).table.row(0, named=True)


def with_dips(table, *cycles):
    return table.with_columns(pl.col("capacity_ah") - 0.5 * pl.col("cycle").cast(pl.Int64).is_in(cycles))


@pytest.mark.parametrize("stretch", [0.85, 1.15, 2.0])
def test_the_fleet_foresees_the_knee_at_the_modules_own_pace(stretch):
    row = first_row(kneed("X", stretch, until=600), fleet())
    assert row["method"] == "fleet" and row["fleet_size"] == 12
    assert row["end_cycle"] == pytest.approx(1000 * stretch, rel=0.02)
    assert row["end_cycle_low"] < 1000 * stretch < row["end_cycle_high"]
    assert (row["note"] is not None) == (stretch == 2.0)


def test_the_interval_widens_with_a_small_fleet_and_with_confidence():
    def width(count, confidence_pct):
        row = first_row(kneed("X", until=600), fleet(count), confidence_pct=confidence_pct)
        return row["end_cycle_high"] - row["end_cycle_low"]

    assert width(12, 50) < width(12, 90) < width(3, 90) < width(1, 90)


def test_dips_do_not_end_a_life():
    row = first_row(with_dips(kneed("X", every=1), 0, 300, 500, 501, 502))
    assert row["method"] == "reached" and row["end_cycle"] == pytest.approx(1000)
    sparse = first_row(with_dips(kneed("X", every=100), 500))
    assert (sparse["end_cycle_low"], sparse["end_cycle"]) == pytest.approx((900, 1000))


def test_a_dip_at_the_last_reading_only_lowers_the_interval():
    row = first_row(with_dips(kneed("X", until=600, every=1), 600), fleet())
    assert row["end_cycle"] == pytest.approx(1000, rel=0.02)
    assert row["end_cycle_low"] <= 600 and "dip" in row["note"]


def test_a_knee_at_the_last_readings_is_no_dip():
    soh_pct = [99, 96, 94, 91, 89, 87, 84, 80, 69, 57, 48]
    for count in range(8, 12):
        (fade,) = fades(record("X", 160 * np.arange(count), soh_pct[:count]), RATED_AH)
        assert fade.soh_pct == pytest.approx(soh_pct[:count])


def test_a_plateau_is_crossed_where_it_begins():
    (fade,) = fades(record("X", [0, 10, 20, 30, 40], [90, 80, 80, 80, 79]), RATED_AH)
    np.testing.assert_allclose(fade.cycle_at(np.array([95, 85, 80, 79.5, 70])), [0, 5, 10, 35, np.nan])


def test_without_a_fleet_the_trend_allows_for_a_knee():
    row = first_row(kneed("X", until=600))
    assert row["method"] == "trend" and row["end_cycle"] == pytest.approx(1500)
    assert row["end_cycle_low"] < 1000 and "knee" in row["note"]


def test_row_order_and_repeated_cycles_do_not_matter():
    table = pl.concat([kneed("X", until=600), fleet()])
    again = lives(pl.concat([table, table]).reverse(), RATED_AH, LifeSettings()).table
    assert again.filter(module_id="X")["end_cycle"][0] == pytest.approx(first_row(table)["end_cycle"])


def test_remaining_cycles_from_soh_alone(tmp_path):
    fleet().filter(pl.col("cycle") >= 200).write_csv(tmp_path / "fleet.csv")
    known = read_fleet(tmp_path / "fleet.csv")
    middle, low, high = remaining_cycles(known, [90, 76, 70, 50, np.nan, 105], RATED_AH, LifeSettings())
    np.testing.assert_allclose(middle, [500, 50, 0, 0, np.nan, np.nan], rtol=0.03)
    assert low[0] < 420 and high[0] > 580
    scaled = remaining_cycles(known, [90], 32, LifeSettings(fleet_rated_ah=RATED_AH))
    assert scaled[0][0] == pytest.approx(middle[0])
    with pytest.raises(InputError, match="fleet_rated_ah"):
        known.check(32, LifeSettings())
    with pytest.raises(InputError, match="no module falls through"):
        known.check(RATED_AH, LifeSettings(end_soh_pct=20))


def test_the_command(cli, tmp_path, open_page):
    odd = [record("old", [5, 10, 15], [60, 59, 58]), record("<img src=x>", [0, 100], [99, 97])]
    pl.concat([kneed("007", until=600), *odd]).write_csv(tmp_path / "fade.csv")
    fleet().write_csv(tmp_path / "fleet.csv")
    words = ("life", f"input={tmp_path / 'fade.csv'}", "module.rated_ah=2")
    result = cli(*words, f"life.fleet={tmp_path / 'fleet.csv'}")
    table = result.table("life")
    assert result.status == 0 and table["method"].to_list() == ["fleet", "before_record", "fleet"]
    assert table["module_id"][0] == "007" and table["end_cycle"][0] == pytest.approx(1000, rel=0.02)
    assert table.select("end_cycle", "end_cycle_high").row(1) == (None, 5)
    alone = cli(*words)
    assert alone.status == 1 and "<img src=x>: with no fleet" in alone.stderr
    with open_page(result.out / "life.html") as page:
        page.wait_for_selector(".js-plotly-plot")
        assert "<img src=x>" in page.inner_text("table")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ((), "module.rated_ah"),
        (("module.rated_ah=2000",), "0.1 % of the rated capacity"),
        (("module.rated_ah=2", "module.rated=2"), "module.rated is not a key"),
        (("module.rated_ah=2", "life.end_soh_pct=170"), "life.end_soh_pct"),
    ],
)
def test_unusable_config(cli, tmp_path, keys, words):
    kneed("X").write_csv(tmp_path / "fade.csv")
    result = cli("life", f"input={tmp_path / 'fade.csv'}", *keys)
    assert result.status == 2 and words in result.stderr


def test_a_preset_gives_the_rating(cli, tmp_path):
    kneed("X").write_csv(tmp_path / "fade.csv")
    result = cli("life", f"input={tmp_path / 'fade.csv'}", "module=a123")
    assert result.table("life")["end_cycle"][0] == pytest.approx(625)


def test_calce_dips_fake_no_early_end(data):
    table = read_fade_table(data / "cycling/calce-cs2/fade.csv")
    ends = lives(table, 1.1, LifeSettings(end_soh_pct=80)).table["end_cycle"]
    assert ends.to_list() == pytest.approx([597, 535, 612, 670], abs=5)


def test_sanyo_left_out(data):
    table, errors, covered = read_fade_table(data / "cycling/sanyo-fade/fade.csv"), [], []
    for cell in fades(table, 1.85):
        seen = table.filter((pl.col("module_id") != cell.module_id) | (pl.col("capacity_ah") >= 0.85 * 1.85))
        row = lives(seen, 1.85, LifeSettings()).table.filter(module_id=cell.module_id).row(0, named=True)
        errors.append(abs(row["end_cycle"] / cell.cycle_at(70) - 1))
        covered.append(row["end_cycle_low"] <= cell.cycle_at(70) <= row["end_cycle_high"])
    assert np.median(errors) <= 0.04 and np.mean(covered) >= 0.8
