"""Orders: like modules that just meet them, and what is short."""

import numpy as np
import polars as pl
import pytest

from battgrade.errors import ConfigError
from battgrade.packs.matching import PackSettings, match


def order(columns, **keys):
    table = pl.DataFrame(columns)
    table = table.with_columns(module_id=pl.format("M{}", pl.int_range(100, 100 + len(table))))
    table = table if "resistance_ohm" in columns else table.with_columns(resistance_ohm=0.002)
    matching = match(table, PackSettings(**keys))
    return matching, table.join(matching.layout, on="module_id", how="semi")


def test_an_order_just_meets_its_capacity_within_every_limit():
    rng = np.random.default_rng(0)
    capacity = rng.uniform(40, 62, 600)
    columns = {"capacity_ah": capacity, "resistance_ohm": rng.uniform(0.002, 0.003, 600)}
    columns["grade"] = rng.choice(["A", "B", "C"], 600)
    keys = {"series": 14, "count": 2, "min_grade": "B", "min_usable_ah": 100, "max_capacity_spread_pct": 15}
    matching, placed = order(columns, **keys)
    assert len(placed) == 56 and set(placed["grade"]) == {"A", "B"} and placed["capacity_ah"].max() < 55
    assert matching.packs["usable_ah"].is_between(100, 104).all()
    assert (
        matching.packs["resistance_spread_pct"].max() <= 10
        and matching.packs["capacity_spread_pct"].max() <= 15
    )


@pytest.mark.parametrize(
    ("capacity", "need_ah", "taken"),
    [
        ([48, 49, 51, 52, 60, 60, 61, 61], 100, [48, 49, 51, 52]),
        ([41, 60, 60, 60, 60, 64], 70, [60, 60, 60, 60]),
        ([40, 45, 55, 60], 100, [40, 45, 55, 60]),
    ],
)
def test_which_modules_are_taken(capacity, need_ah, taken):
    assert order({"capacity_ah": capacity}, min_usable_ah=need_ah)[1]["capacity_ah"].to_list() == taken


@pytest.mark.parametrize(
    ("name", "values"), [("self_discharge_mv_per_day", [0.2, 1.9]), ("remaining_cycles", [500, 1500])]
)
def test_it_matches_self_discharge_and_life(name, values):
    _, placed = order({"capacity_ah": 50 + np.arange(16) / 20, name: values * 8}, min_usable_ah=100)
    assert len(placed) == 4 and placed[name].n_unique() == 1


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"count": 2, "min_grade": "A"}, "8 modules of grade A or better, and 5 can be used, so 3 more"),
        ({"min_usable_ah": 120}, "at most 111 Ah"),
        ({"count": 1, "max_capacity_spread_pct": 1}, "pack.max_capacity_spread_pct=1"),
    ],
)
def test_it_says_what_is_short(keys, told):
    matching, _ = order({"capacity_ah": np.arange(50.0, 58), "grade": list("BBBAAAAA")}, **keys)
    assert matching.is_short and told in matching.summary()


def test_an_unknown_grade_is_refused():
    with pytest.raises(ConfigError, match="Choose from A, B, C"):
        order({"capacity_ah": [50.0] * 4}, min_grade="Z")


def test_without_an_order_very_different_capacities_in_parallel_get_a_warning():
    assert "40 and 60 Ah" in order({"capacity_ah": [40.0, 41, 59, 60]})[0].summary()
    assert "Warning" not in order({"capacity_ah": [55.0, 56, 59, 60]})[0].summary()
