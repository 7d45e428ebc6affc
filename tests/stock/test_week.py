"""A shop's week, through the command line."""

import shutil

import polars as pl
from ledgers import lot, states
from recorded_lots import KEYS


def test_a_week(cli, tmp_path):
    stock = f"stock={tmp_path / 'shop.db'}"

    def grade(source, name, *more):
        done = cli("grade", f"input={source}", *KEYS, "prefect.enabled=false", *more, out=tmp_path / name)
        assert done.status == 0, done.stderr
        return done

    first = {"NL1001": 2.9, "NL1002": 2.3, "NL1003": 2.28, "NL1004": 2.31, "NL1005": 2.29}
    monday = grade(lot(tmp_path / "lot 1", 3, first, {"donor": ["VIN77"] * 5}), "monday", stock)
    second = {"NL2001": 2.85, "NL2002": 2.32, "NL2003": 2.33, "NL2004": 1.95}
    tuesday = grade(lot(tmp_path / "lot 2", 4, second), "tuesday")
    assert "4 new" in cli("stock", stock, f"add={tuesday.out}").stdout

    grade(lot(tmp_path / "retest", 5, {"NL1003": 1.5}), "wednesday", stock)
    limit = "grading.grades.C.min_soh_pct"  # Equal runs that start in one second count as copies.
    assert "5 graded again" in grade(monday.out, "thursday", stock, "circuit=one_arc", f"{limit}=59").stdout
    copy = shutil.copytree(tmp_path / "lot 1", tmp_path / "copy", copy_function=shutil.copyfile)
    assert "5 graded again" in grade(copy, "friday", stock, f"{limit}=58").stdout
    before = cli("stock", stock)
    assert {name for name, state in states(before).items() if state != "available"} == {"NL1003"}
    again = cli("stock", stock, f"add=[{monday.out},{tuesday.out}]")
    assert all(again.table(name).equals(before.table(name)) for name in ("stock", "history"))

    assert states(cli("stock", stock, "sell=[NL1005]", "note=to Ada, invoice 7"))["NL1005"] == "sold"
    plan = cli("bin", stock, "pack.count=1", "pack.min_grade=B", "pack.min_usable_ah=4.5")
    assert set(plan.table("layout")["module_id"]) == {"NL1002", "NL1004", "NL2002", "NL2003"}
    built = cli("build", stock, f"input={plan.out}")
    assert built.status == 0
    (serial,) = built.table("built")["pack_serial"]

    shown = cli("stock", stock, "show=NL1002")
    assert shown.table("history")["event"].to_list() == ["tested", "graded again", "graded again", "built"]
    assert shown.table("stock")["state", "pack_serial", "donor"].row(0) == ("built", serial, "VIN77")
    assert "VIN77" in shown.stdout and serial in shown.stdout
    rejected = cli("stock", stock, "show=NL1003").table("stock")
    assert rejected["grade", "run", "donor"].row(0) == ("reject", "wednesday", "VIN77")
    short = cli("bin", stock, "pack.min_grade=B")
    assert short.status == 1 and "2 more must be found" in short.stderr


def test_a_failed_booking_leaves_the_run_its_results(cli, tmp_path):
    (tmp_path / "shop.db").write_text("no database, but long enough to be read as one")
    source = lot(tmp_path / "lot", 3, {"NL1001": 2.9})
    done = cli("grade", f"input={source}", *KEYS, "prefect.enabled=false", f"stock={tmp_path / 'shop.db'}")
    assert done.status == 1 and "battgrade stock add=" in done.stdout
    assert done.table("modules")["grade"].to_list() == ["A"] and (done.out / "report.html").is_file()


def test_a_rest_between_two_runs_gives_the_self_discharge(cli, tmp_path):
    stock = f"stock={tmp_path / 'shop.db'}"
    lot(tmp_path / "a", 3, {"NL1001": 2.9, "NL1002": 2.9})
    for day, volts in ((4, (4.18, 4.18)), (14, (4.175, 4.1))):
        (tmp_path / f"b{day}").mkdir()
        for name, own in zip(("NL1001", "NL1002"), volts, strict=True):
            rest = pl.DataFrame({"time_s": range(0, 600, 10), "current_a": 0.0, "voltage_v": own})
            rest.write_csv(tmp_path / f"b{day}" / f"{name}_2025-03-{day:02d}.csv")
    for name in ("a", "b14", "b4"):
        cli("grade", f"input={tmp_path / name}", *KEYS, "prefect.enabled=false", stock)
    table = cli("stock", stock).table("stock").with_columns(pl.col("ocv_v").round(4))
    assert table["state", "grade", "ocv_v"].rows() == [("available", "A", 4.175), ("held", "reject", 4.1)]
    assert (table["self_discharge_mv_per_day"] - pl.Series([0.5, 8.0])).abs().max() < 0.5
