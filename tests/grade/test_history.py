"""A module's past from the manifest, and the holds for an expiry or a recall."""

import json

import polars as pl
import pytest

import battgrade
from battgrade import presets
from battgrade.grading.intake import Arrival, refusal
from battgrade.grading.modules_table import with_history
from battgrade.grading.table import GradeTable
from battgrade.readers.manifest.history import read_history
from battgrade.readers.manifest.table import read_manifest
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType
from battgrade.store.modules import Entry

CELL = ModuleType(rated_ah=2, v_min=3, v_max=4.2)
TABLE = GradeTable.parse(presets.load("grading", "default"))


@pytest.mark.parametrize(
    ("heading", "cell", "column", "value"),
    [
        ("Donor VIN", "007", "donor", "007"),
        ("Donor mileage", "90000", "donor", None),
        ("Manufacturer", "2019", "manufactured", None),
        ("Date of manufacture", "4 Mar 2019", "manufactured", "2019-03-04"),
        ("Mfg. date", "03/2019", "manufactured", "2019-03"),
        ("Production date", "03/04/2019", "manufactured", None),
        ("Expiry date (YYYY-MM)", "2028-02", "expires", "2028-02-29"),
        ("Use by", "2031", "expires", "2031-12-31"),
        ("EXP", "02/01/2031", "expires", "2031-01-02"),
        ("expires", "2031-05-06 00:00:00; 2030-01-01", "expires", "2030-01-01"),
        ("Open recall?", "Y", "recall", True),
        ("Recall", "none", "recall", False),
        ("Recall", "n/a", "recall", None),
        ("Cycle count", "1,200", "cycles", 1200),
        ("No. of cycles", "812.0", "cycles", 812),
        ("Cycles", "-5", "cycles", None),
        ("Accident history", "none", "accidents", "none"),
        ("Accidents", "unknown", "accidents", None),
    ],
)
def test_headings_and_cells_as_people_write_them(heading, cell, column, value):
    assert read_history({heading: cell}).columns()[column] == value


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        ({"Expiry": "2020-01-31"}, "It expired on 2020-01-31"),
        ({"Expiry": "soon"}, "may have expired"),
        ({"Expired": "yes"}, "may have expired"),
        ({"Recall": "yes"}, "open recall"),
        ({"Recall": "no; yes"}, "open recall"),
        ({"Recall": "21V-650"}, "may be an open recall"),
        ({"Expiry": "2099-01-31", "Recall": "no", "Accidents": "none", "Cycles": "many"}, None),
    ],
)
def test_an_expired_or_recalled_module_is_held_and_never_charged(extra, said):
    verdict = refusal(Entry(extra=extra), Arrival(3.7), CELL, TABLE)
    assert verdict is None if said is None else verdict.status == "needs_test" and said in verdict.reason


def test_the_order_of_day_and_month_comes_from_the_key_or_from_the_other_dates(tmp_path):
    def made(other, **keys):
        (tmp_path / "manifest.csv").write_text(f"module_id,Mfg date,Expiry\nA1,03/04/2019,{other}\n")
        entry = read_manifest(tmp_path / "manifest.csv", ReadSettings(**keys))[0]
        return read_history(entry.extra, entry.days).manufactured

    assert [made("13/04/2039"), made("04/13/2039"), made("2039-04-13")] == ["2019-04-03", "2019-03-04", None]
    assert made("", date_order="mdy") == "2019-03-04"


def test_a_table_of_the_first_release_gives_its_history_from_its_carried_columns():
    old = pl.DataFrame({"module_id": ["1", "2"], "VIN": ["x", None], "recall": ["yes", "no"]})
    assert with_history(old)["donor", "recall", "cycles"].rows() == [("x", True, None), (None, False, None)]


def test_grade_fills_the_columns_keeps_the_old_names_and_hands_on_the_papers_keys(tmp_path, cli):
    (tmp_path / "manifest.csv").write_text(
        "module_id,donor,Cycles,Expiry date,recall\nM001,007,812,2099-01-31,no\nM002,008,90,2020-01-31,no\n"
    )
    keys = [
        "papers.firm=Acme",
        "papers.manifest_columns=[donor]",
        f"batch.manifest={tmp_path / 'manifest.csv'}",
    ]
    result = cli("grade", "batch.size=2", "prefect.enabled=false", *keys)
    assert result.table("modules")[
        "status", "donor", "cycles", "Cycles", "recall", "manifest_recall"
    ].rows() == [
        ("graded", "007", 812, "812", False, "no"),
        ("needs_test", "008", 90, "90", False, "no"),
    ]
    record = json.loads((result.out / "records/M002.json").read_bytes())
    assert (record["issuer"]["firm"], record["manifest"]) == ("Acme", {"donor": "008"})
    assert record["reason"] == "Held back: it is past its expiry date."


def test_a_closed_recall_keeps_no_module_out_of_a_pack():
    figures = {"module_id": list("ABCDE"), "capacity_ah": [50.0] * 5, "resistance_ohm": [0.01] * 5}
    packs = battgrade.bin(pl.DataFrame(figures | {"Recall": ["closed", "no", None, "open", "closed"]}))
    assert packs["unused"]["module_id"].to_list() == ["D"]
