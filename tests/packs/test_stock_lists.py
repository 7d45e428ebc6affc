"""Stock lists as shops keep them."""

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from pack_cases import modules

import battgrade

ONE_EACH = {"series": 1, "parallel": 1}
CAPACITIES = [52.1, 51.8, 53.0, 50.2, 49.9, 48.7, 47.5, 51.0]

UNFIT = [
    *(
        ("grade", text)
        for text in ("FAIL", "Scrap", "F", "D", "?", "TBD", "recycle", "A (swollen)", "n/a", "4")
    ),
    *(("status", text) for text in ("sold", "Reserved", "not in stock", "on hold", "used", "to test", "RMA")),
    *(
        ("status", text)
        for text in ("in stock, leaking", "not tested", "out of stock", "pending", "in pack 3")
    ),
    *(("Notes", text) for text in ("sold 3 May", "bulging a bit", "do not use", "needs retest", "missing")),
    ("Sold", "yes"),
    ("Sold?", "x"),
    ("Sold to", "J. Smith"),
    ("Date shipped", "2025-03-01"),
    ("Available", "no"),
    ("Qty", "0"),
    ("Location", "scrap bin"),
    ("Swollen", "Y"),
    ("Condition", "ok but vented"),
    ("Condition", "wobbly"),
    ("QC", "pending"),
    ("Grade", "Scrap"),
]
FIT = [
    *(("grade", text) for text in ("B", "a+", "Grade C", "B-grade", "A/B", "1", "Premium", "Pass", "Good")),
    *(("status", text) for text in ("graded", "In Stock", "in_stock", "available", "OK", "tested, ready")),
    *(("Notes", text) for text in ("not sold", "no swelling", "removed from a 2013 Leaf", "small scratch")),
    ("Sold", "no"),
    ("Scrap value", "12"),
    ("Assigned channel", "3"),
    ("Sold", "FALSE"),
    ("Sold by", "EV Breakers"),
    ("Supplier", "Burns Recycling"),
    ("Available", "yes"),
    ("Location", "R1"),
    ("Condition", "used"),
    ("Condition", "B"),
]


def with_entry(column, text):
    usual = {"grade": "A", "Grade": "A", "status": "in stock"}.get(column)
    return modules(CAPACITIES[:3], **{column: [text, usual, usual]})


def unused(table, **pack):
    return dict(battgrade.bin(table, pack=ONE_EACH | pack)["unused"].iter_rows())


def write(tmp_path, heading, *rows):
    path = tmp_path / "stock.csv"
    path.write_text("\n".join([heading, *rows, ""]), encoding="utf-8")
    return f"input={path}"


@pytest.mark.parametrize(("column", "text"), UNFIT)
def test_what_is_unfit_gone_or_not_understood_is_held(column, text):
    held = unused(with_entry(column, text))
    assert list(held) == ["M000"] and f"'{text}'" in held["M000"] and held["M000"].endswith(".")


@pytest.mark.parametrize(("column", "text"), FIT)
def test_a_shops_own_words_for_usable_stock(column, text):
    assert not unused(with_entry(column, text))


def test_the_user_settles_a_word_but_cannot_lift_a_reject():
    assert not unused(with_entry("grade", "D"), usable_words=["d"])
    assert unused(with_entry("grade", "reject"), usable_words=["reject"]) == {"M000": "rejected"}


def test_a_runs_grades_may_have_any_name_and_its_own_sentences_are_no_remarks():
    table = modules(
        CAPACITIES[:5],
        status="graded",
        grade=["Tier Z", "Poor", "Scrap", "A", "A"],
        reason="no fault",
        soh_source="measured",
        notes=["That suggests a poor contact.", None, None, "It was tried again. sold", None],
        condition=[None, "as received", None, None, "swollen"],
        date_shipped="2025-01-31",
    )
    assert list(unused(table)) == ["M002", "M003", "M004"]


@given(st.sampled_from(UNFIT), st.sampled_from(FIT))
def test_good_news_in_another_column_never_lifts_a_hold(bad, good):
    table = with_entry(*bad)
    if good[0].lower() not in map(str.lower, table.columns):
        table = table.with_columns(with_entry(*good)[good[0]])
    assert "M000" in unused(table)


def test_scrap_and_sold_stay_out_and_the_placed_grades_are_named(cli, tmp_path):
    entries = ["A,", "A,yes", "Scrap,", "FAIL,", "Rejected,", "B,", "B,", "REJECT,"]
    rows = [
        f"NL-{n},{ah},2.1,{entry},R1" for n, (ah, entry) in enumerate(zip(CAPACITIES, entries, strict=True))
    ]
    path = write(tmp_path, "Serial,Capacity (Ah),IR (mΩ),Grade,Sold,Location", *rows)
    result = cli("bin", path, "pack.series=1", "pack.parallel=3")
    assert set(result.table("layout")["module_id"]) == {"NL-0", "NL-5", "NL-6"}
    assert "Grades placed: 1 × A, 2 × B." in result.stdout and "'Sold', 'Location'" in result.stdout
    for name, reason in result.table("unused").filter(pl.col("reason") != "rejected").iter_rows():
        assert f"Not placed: {name}. {reason}" in result.stdout


def test_the_eight_in_stock_are_used(cli, tmp_path):
    rows = [f"NL-{n},{ah},2.1,B,in stock,{'see Bob' * (n == 2)}" for n, ah in enumerate(CAPACITIES)]
    heading = "Serial,Capacity (Ah),IR (mΩ),Grade,Status,Notes"
    result = cli("bin", write(tmp_path, heading, *rows, "NL-9,53,2.1,A,sold,order 12"))
    assert result.status == 0 and result.table("unused")["module_id"].to_list() == ["NL-9"]
    assert "not understood: 1 module (NL-2: 'see Bob')" in result.stdout


@pytest.mark.parametrize(
    ("column", "typos"),
    [
        ("capacity_ah", [502]),
        ("capacity_ah", [5.02]),
        ("capacity_ah", [82.1]),
        ("capacity_ah", [502, 518, 530]),
        ("resistance_ohm", [2.1]),
        ("resistance_ohm", [0.00021]),
        ("ocv_v", [77.1]),
        ("ocv_v", [4.1]),
    ],
)
def test_an_outlier_is_held(column, typos):
    table = modules(CAPACITIES, 0.0021, ocv_v=7.7)
    table = table.with_columns(table[column].clone().scatter(range(len(typos)), typos))
    held = unused(table)
    assert list(held) == table["module_id"][: len(typos)].to_list()
    assert f"{typos[0]:g}" in held["M000"] and "far from the others" in held["M000"]
    assert not unused(table, hold_outliers=False)


def test_a_dead_module_is_held_and_a_worn_lot_is_not():
    assert list(unused(modules(CAPACITIES[:3], ocv_v=[0.0, 7.7, 7.7]))) == ["M000"]
    assert not unused(modules([60, 55, 48, 40, 33, 27, 20], [2e-3, 2e-3, 3e-3, 4e-3, 4e-3, 6e-3, 9e-3]))


@given(st.lists(st.text("abcxyz (%)", min_size=1, max_size=8), min_size=1, max_size=3, unique=True))
def test_no_column_vanishes_unreported(names):
    notes = battgrade.bin(modules(CAPACITIES[:1], **dict.fromkeys(names, "7")), pack=ONE_EACH)["notes"]
    assert all(repr(name) in notes["note"].str.join(" ").item() for name in names)


def test_milliohms_in_capitals(cli, tmp_path):
    rows = [f"NL-{n},{ah},2.1" for n, ah in enumerate(CAPACITIES)]
    result = cli("bin", write(tmp_path, "SERIAL,CAPACITY (AH),IR (MΩ)", *rows))
    assert result.table("layout")["resistance_ohm"].to_list() == pytest.approx([0.0021] * 8)
    assert "as milliohms" in result.stdout


def test_the_other_sheets_of_a_workbook_count_or_are_named(cli, tmp_path):
    sheets = {
        "Stock": modules(CAPACITIES[:4]),
        "Sold 2025": pl.DataFrame({"Serial": ["M000"]}),
        "Intake": pl.DataFrame({"Unit": ["M001", "M002"], "Condition": ["swollen", "ok"]}),
        "Prices": pl.DataFrame({"Size": ["large"], "Euros": [90]}),
    }
    with xlsxwriter.Workbook(tmp_path / "stock.xlsx") as book:
        for name, table in sheets.items():
            table.write_excel(book, name)
    result = cli("bin", f"input={tmp_path / 'stock.xlsx'}", "pack.series=1")
    assert result.table("unused")["module_id"].to_list() == ["M000", "M001"]
    assert "sheet 'Prices' was not used" in result.stdout
