"""`battgrade stock` and `build`, on made-up results."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from ledgers import DAY_S, START_S, even_lot, fill, made_up

from battgrade.cli.main import main
from battgrade.errors import InputError
from battgrade.stock import ledger
from battgrade.stock.id_lists import ids_of

STORED = Path(__file__).parents[1] / "stored" / "format_1"


@pytest.fixture
def db(tmp_path):
    return tmp_path / "shop.db"


@pytest.fixture
def stock(cli, db):
    return lambda *words: cli("stock", f"stock={db}", *words)


def column(result, name):
    return dict(result.table("stock")["module_id", name].iter_rows())


def one(capacity_ah, **more):
    return [{"module_id": "M1", "capacity_ah": capacity_ah} | more]


def test_the_last_measurement_counts_in_whatever_order_runs_are_booked(db, stock):
    fill(db, made_up("late", one(30.0), day=9), made_up("early", one(60.0), day=1))
    assert stock().table("stock")["state", "run"].row(0) == ("held", "late")
    assert "gained over 5 %" in fill(db, made_up("latest", one(58.0), day=12))[1]
    assert column(stock(), "state") == {"M1": "available"}


def test_undated_results_that_disagree_are_held_until_released(db, stock):
    for booking in (made_up("a", one(30.0)), made_up("b", one(60.0), day=1)):
        result = booking.results["M1"]
        booking.results["M1"] = replace(result, evidence=replace(result.evidence, measured=None))
        fill(db, booking)
    assert "disagree" in column(stock(), "reason")["M1"]
    assert stock("release=M1").table("stock")["state", "run"].row(0) == ("available", "b")


def test_a_retest_does_not_forget_a_recall_and_an_expiry_comes_by_itself(db, stock, monkeypatch):
    other = {"module_id": "M2", "capacity_ah": 60.0, "expires": "2990-01-01"}
    fill(db, made_up("a", [*one(60.0, recall=True), other]), made_up("b", one(60.0), day=5))
    assert column(stock(), "state") == {"M1": "held", "M2": "available"}
    assert [stock(f"{key}=M1").status for key in ("sell", "release")] == [2, 2]
    monkeypatch.setattr(ledger, "today", lambda: "2990-01-02")
    assert stock("show=M2").table("history")["event", "state"].row(-1) == ("expired", "held")


def test_current_between_two_voltages_gives_no_self_discharge(db, stock):
    later = START_S + 10 * DAY_S
    fill(db, made_up("a", one(60.0, readings=[(START_S, 7.6)])))
    fill(db, made_up("b", one(60.0, readings=[(later, 7.575), (later + 9, None)]), day=10))
    assert stock().table("stock")["grade", "self_discharge_mv_per_day"].row(0) == ("B", pytest.approx(2.5))
    fill(db, made_up("between", one(60.0, readings=[(later - DAY_S, None)]), day=9))
    assert stock().table("stock")["grade", "self_discharge_mv_per_day"].row(0) == ("A", None)


def test_changes_are_all_or_nothing_and_ids_stay_text(db, stock):
    fill(db, made_up("a", [{"module_id": name, "capacity_ah": 60.0} for name in ("007", "7", "=1+1", "a,b")]))
    refused = stock("hold=7", "sell=[007,07]")
    assert refused.status == 2 and "Did you mean 007?" in refused.stderr
    assert set(column(stock(), "state").values()) == {"available"}
    done = stock("sell=[007, 'a,b']", "scrap==1+1")
    assert column(done, "state") == {"007": "sold", "7": "available", "=1+1": "scrapped", "a,b": "sold"}
    assert "'=1+1" in (done.out / "stock.csv").read_text()
    assert stock("sell=007").status == 2
    assert column(stock("restock=007"), "state")["007"] == "available"


@pytest.mark.parametrize(
    "text", ["007\r\nM2\r\n\r\n", "Serial;Buyer\n007;Ada\nM2;Bo\n", "\ufeffmodule_id\n007\nM2"]
)
def test_ids_from_a_file(tmp_path, text):
    (tmp_path / "sold.csv").write_bytes(text.encode())
    assert ids_of("sell", str(tmp_path / "sold.csv")) == ["007", "M2"]


def test_a_new_grade_table_lasts_until_the_next_result(db, stock):
    rows = [{"module_id": f"M{n}", "capacity_ah": ah} for n, ah in enumerate((60.0, 53.0, 37.0))]
    fill(db, made_up("a", rows))
    done = stock("grading.grades.A.min_soh_pct=85", "grading.grades.C.min_soh_pct=55")
    assert column(done, "grade") == column(stock("hold=M1"), "grade") == {"M0": "A", "M1": "B", "M2": "C"}
    assert len(done.table("history").filter(event="regraded")) == 2
    assert column(stock("regrade=true"), "grade") == {"M0": "A", "M1": "A", "M2": "reject"}


def test_one_id_with_two_types_is_refused_and_bin_takes_one_type(cli, db):
    fill(db, made_up("a", even_lot(4)))
    with pytest.raises(InputError, match="prefix=NAME"):
        fill(db, made_up("b", even_lot(1), day=1, rated_ah=60))
    fill(db, made_up("c", one(55.0), rated_ah=60))
    assert "different types" in cli("bin", f"stock={db}").stderr
    keys = [f"module.{key}" for key in ("rated_ah=65", "v_min=6", "v_max=8.4", "series=2")]
    assert len(cli("bin", f"stock={db}", *keys).table("layout")) == 4


def test_a_pack_is_built_once_sold_whole_and_taken_apart(cli, db, stock):
    fill(db, made_up("a", even_lot(4)))
    words = ("build", f"stock={db}", f"input={cli('bin', f'stock={db}').out}")
    built, history = cli(*words), stock().table("history")
    again = cli(*words)
    assert (built.status, again.status) == (0, 1) and stock().table("history").equals(history)
    assert again.table("built").equals(built.table("built"))
    files = [{file.relative_to(each.out) for file in each.out.rglob("*")} for each in (built, again)]
    assert files[0] == files[1]
    assert "is in the pack PACK-000001" in stock("sell=M001").stderr
    assert set(column(stock("sell=PACK-000001"), "state").values()) == {"sold"}
    assert stock("dismantle=PACK-000001").status == 2
    apart = stock("restock=PACK-000001", "dismantle=PACK-000001")
    assert set(apart.table("stock")["state", "pack_serial"].rows()) == {("available", None)}
    assert cli(*words).table("built")["pack_serial"].to_list() == ["PACK-000002"]


@pytest.mark.parametrize("outdate", ["sale", "retest"])
def test_an_outdated_plan_builds_nothing(cli, db, stock, outdate):
    fill(db, made_up("a", even_lot(8)))
    plan = cli("bin", f"stock={db}")
    if outdate == "sale":
        stock("sell=M000")
    else:
        fill(db, made_up("b", [{"module_id": "M000", "capacity_ah": 53.0}], day=2))
    refused = cli("build", f"stock={db}", f"input={plan.out}")
    assert refused.status == 2 and "M000" in refused.stderr
    assert "built" not in column(stock(), "state").values()


def test_a_layout_that_was_edited_by_hand_is_refused(cli, db):
    fill(
        db, made_up("a", [{"module_id": name, "capacity_ah": 60.0} for name in ("007", "=1+1", "<b>", "NA")])
    )
    plan = cli("bin", f"stock={db}").out
    assert cli("build", f"stock={db}", f"input={plan}").status == 0
    (plan / "layout.csv").write_text((plan / "layout.csv").read_text().replace("007", "008"))
    assert "not as `bin` wrote it" in cli("build", f"stock={db}", f"input={plan}").stderr


def test_the_stored_ledger_opens_and_a_later_format_is_refused(db, stock):
    with closing(sqlite3.connect(db)) as connection:
        connection.executescript((STORED / "ledger.sql").read_text(encoding="utf-8"))
    assert column(stock(), "state") == {"M001": "built", "M002": "sold"}
    assert "already" in stock(f"add={STORED / 'run'}").stdout
    assert column(stock("dismantle=PACK-000001"), "state")["M001"] == "available"
    with closing(sqlite3.connect(db)) as connection:
        connection.executescript("UPDATE battgrade_ledger SET format_version = 99")
    assert "needs a newer battgrade" in stock().stderr


def test_a_mistyped_ledger_is_not_started(db, stock):
    assert stock().status == 2 and not db.exists()


def test_serve_refuses_a_password(capsys):
    assert main(["serve", "overrides=stock=postgresql://shop:secret@127.0.0.1/stock", "--cfg", "job"]) == 2
    assert "PGPASSWORD" in (said := capsys.readouterr().err) and "secret" not in said


def test_it_starts_without_the_slow_imports(db, tmp_path):
    fill(db, made_up("a", one(60.0)))
    code = "import sys; from battgrade.cli.main import main; assert main(sys.argv[1:]) == 0; "
    code += "assert not {'scipy', 'prefect', 'sklearn', 'plotly'} & set(sys.modules)"
    words = ["stock", f"stock={db}", "show=M1", "hold=M1"]
    subprocess.run([sys.executable, "-P", "-c", code, *words], cwd=tmp_path, check=True)


def test_the_page_searches_and_keeps_text(db, stock, open_page):
    fill(db, made_up("a", [*even_lot(5), {"module_id": "<b></script>", "capacity_ah": 30.0}]))
    with open_page(stock().out / "stock.html") as page:
        page.click("button[data-value='retest']")
        assert page.inner_text("#found") == "5 of 6"
        page.click("button[data-value='retest']")
        page.fill("#search", "<B>")
        assert page.locator("#modules tbody td:first-child").all_inner_texts() == ["<b></script>"]
