"""What the ledger learns later overrules earlier plans, manifests and papers."""

import json

import pytest
from ledgers import even_lot, fill, lot, made_up, states
from recorded_lots import KEYS


@pytest.fixture
def db(tmp_path):
    return tmp_path / "shop.db"


@pytest.fixture
def grade(cli, db):
    """Each run has its own limit, since equal runs that start in one second count as copies."""
    limits = (f"grading.grades.C.min_soh_pct={pct}" for pct in range(55, 60))
    return lambda source: cli(
        "grade", f"input={source}", *KEYS, "prefect.enabled=false", f"stock={db}", next(limits)
    )


@pytest.mark.parametrize("twin", ["NL1231", "nl-1231", "1231"])
def test_a_reject_under_another_spelling_stops_build_and_sale(cli, db, twin):
    fill(db, made_up("a", [{"module_id": f"NL-123{n}", "capacity_ah": 60.0} for n in range(4)]))
    words = ("build", f"stock={db}", f"input={cli('bin', f'stock={db}').out}")
    assert "NL-1231" in fill(db, made_up("b", [{"module_id": twin, "capacity_ah": 30.0}], day=2))[-1]
    refused = cli(*words)
    assert refused.status == 2 and twin in refused.stderr
    assert cli(*words, "same_id=distinct").status == 0
    sale = ("stock", f"stock={db}", "sell=PACK-000001")
    assert [cli(*sale).status, cli(*sale, "same_id=distinct").status] == [2, 0]


def test_a_manifest_from_before_a_recall_does_not_lift_it(cli, db, grade, tmp_path):
    source, told = lot(tmp_path / "lot", 3, {"NL1001": 2.9}), []
    for word, state in (("no", "available"), ("open", "held"), ("no", "held"), ("closed", "available")):
        (source / "manifest.csv").write_text(f"module_id,recall\nNL1001,{word}\n")
        told.append(grade(source).stdout)
        assert states(cli("stock", f"stock={db}")) == {"NL1001": state}
    assert "stay under their recall" in told[2] and "lifted it" in told[3]
    assert f"Started a new ledger at {db}" in told[0] and "Started" not in told[1]


def test_grade_keeps_what_is_gone_or_unfit_from_packs_and_papers(cli, db, grade, tmp_path):
    source = lot(tmp_path / "lot", 3, {f"NL100{n}": 2.9 for n in range(7)})
    grade(source)
    grade(lot(tmp_path / "retest", 5, {"NL1000": 1.5}))
    cli("stock", f"stock={db}", "sell=NL1001", "hold=NL1002")
    done = grade(source)
    unused = dict(done.table("unused")["module_id", "reason"].iter_rows())
    assert set(unused) == {"NL1000", "NL1001", "NL1002"} and "sold" in unused["NL1001"]
    for text in (done.stdout, (done.out / "report.html").read_text(encoding="utf-8")):
        assert "packs: NL1000, NL1001, NL1002" in text
    records = [json.loads((done.out / "records" / f"NL100{n}.json").read_bytes()) for n in (0, 1)]
    assert [each["grade"] for each in records] == [None, "A"]
    assert (done.out / "labels.html").read_text(encoding="utf-8").count("Grade A") == 6


def test_a_recall_names_the_sale_and_stops_a_reprint(cli, db):
    fill(db, made_up("a", even_lot(4)))
    words = ("build", f"stock={db}", f"input={cli('bin', f'stock={db}').out}")
    cli(*words)
    cli("stock", f"stock={db}", "sell=PACK-000001", "note=invoice 7")
    told = fill(db, made_up("b", [even_lot(1)[0] | {"recall": True}], day=2))[-1]
    assert "PACK-000001 is sold" in told and "invoice 7" in told
    refused = cli(*words)
    assert refused.status == 2 and "M000" in refused.stderr and not list(refused.out.glob("certificates*"))


def test_slips_are_pointed_out(cli, db, grade, tmp_path):
    run = grade(lot(tmp_path / "lot", 3, {"NL-102": 2.9})).out
    assert "was not held by hand" in cli("stock", f"stock={db}", "release=NL-102").stderr
    assert "Did you mean NL-102?" in cli("stock", f"stock={db}", "sell=[NL102]").stderr
    assert "prefix=x was not applied" in cli("stock", f"stock={db}", f"add={run}", "prefix=x").stdout
