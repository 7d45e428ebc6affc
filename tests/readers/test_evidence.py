"""Every sheet, column and file is used or reported, and each measurement has its date."""

import io
import os
import random
from datetime import datetime, timedelta

import numpy as np
import pytest
import xlsxwriter
from reader_samples import NUMBER, discharge, sweep, table, trace_rows, write

import battgrade
from battgrade.errors import InputError
from battgrade.pipeline.job import entry_of
from battgrade.readers.lot.scan import scan_lot
from battgrade.readers.manifest.table import read_manifest
from battgrade.readers.measurement import read
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables.table import read_table
from battgrade.store.lot import copy_module
from battgrade.store.modules import Entry, ModuleFolder, ModuleRecord

CELL = {"rated_ah": 2.0, "v_min": 3.3, "v_max": 4.0}
PAIR = {"rated_ah": 2.0, "v_min": 6.6, "v_max": 8.0, "series": 2}
TIME_S, CURRENT_A, VOLTS = discharge()
POINTS = np.arange(1, 31)
RECORDS = table("DataPoint,Total Time(s),Current(A),Voltage(V)", POINTS, TIME_S, CURRENT_A, 2 * VOLTS)


def workbook(**sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 0, [float(c) if NUMBER.fullmatch(c) else c for c in row])
    return content.getvalue()


def rows(text):
    return [line.split(",") for line in text.split("\n")]


def with_column(base, name, values):
    return [[*row, str(value)] for row, value in zip(base, [name, *values], strict=True)]


def holds(reading):
    return [each.what for each in reading.unused if each.holds]


def held(lot):
    return [
        m.module_id
        for m in lot.modules
        if any(each.holds for each in m.unused) or (m.entry and any(m.entry.unused.values()))
    ]


@pytest.fixture
def folder(tmp_path):
    for name in ("M01", "M02", "M03"):
        write(tmp_path / "lot" / f"{name}.csv", trace_rows())
    return tmp_path / "lot"


def test_cell_voltages_on_their_own_sheet_reject_the_module(tmp_path):
    taps = [["", "Single cell voltage(V)"], *table("DataPoint,V1,V2", POINTS, VOLTS + 0.11, VOLTS - 0.11)]
    content = workbook(record=RECORDS, auxVol=taps, auxTemp=table("DataPoint,T1", POINTS, 24 + 0 * POINTS))
    reading = read(write(tmp_path / "lot" / "module1.xlsx", content))
    assert (reading.trace.temperature_c[0], holds(reading)) == (24, [])
    module = battgrade.grade(tmp_path / "lot", tmp_path / "run", module=PAIR)["modules"].row(0, named=True)
    assert (module["grade"], round(module["imbalance_mv"])) == ("reject", 220)


def test_sheets_are_joined_by_their_keys_and_not_their_order(tmp_path):
    taps = table("Time (s),Cell 1 (mV),Cell 2 (mV)", TIME_S, 1000 * VOLTS + 5, 1000 * VOLTS - 5)
    content = workbook(record=RECORDS, a=[taps[0], *taps[:15:-1]], b=taps[:16])
    for settings in (ReadSettings(), ReadSettings(sheet="record")):
        trace = read(write(tmp_path / "a.xlsx", content), settings).trace
        assert trace.cell_v[:, 0] == pytest.approx(VOLTS + 0.005)


@pytest.mark.parametrize(
    "other",
    [
        table("DataPoint,V1,V2", POINTS + 500, VOLTS, VOLTS),
        table("DataPoint,V1,V2", POINTS, VOLTS, 2 * VOLTS),
        table("Block 1 (V),Block 2 (V)", VOLTS, VOLTS),
        trace_rows(),
        rows("Operator,Kim\nAppearance,swollen"),
    ],
    ids=["other records", "no sum", "no key", "a retest", "a finding"],
)
def test_a_sheet_that_could_change_the_grade_holds(tmp_path, other):
    assert "sheet 'more'" in holds(read(write(tmp_path / "a.xlsx", workbook(record=RECORDS, more=other))))[-1]


def test_bookkeeping_holds_nothing(tmp_path):
    records = with_column(with_column(RECORDS, "Power(W)", VOLTS), "Capacity(Ah)", VOLTS)
    content = workbook(unit=rows("device,27"), Statistics_1=trace_rows(), record=records)
    assert [(each.what, each.holds) for each in read(write(tmp_path / "a.xlsx", content)).unused] == [
        ("a.xlsx: these columns were not used: 'DataPoint', 'Power(W)', 'Capacity(Ah)'.", False),
        ("a.xlsx: these sheets were not used: 'unit', 'Statistics_1'.", False),
    ]


def test_no_vendor_sample_is_held(data):
    for path in (data / "formats").glob("*/*"):
        try:
            assert holds(read(path)) == []
        except InputError:
            continue


@pytest.mark.parametrize("names", ["Block 1 (V),Block 2 (V)", "Min cell voltage (V),Max cell voltage (V)"])
def test_cell_voltages_under_unknown_headings_hold(tmp_path, names):
    content = table(f"time_s,current_a,voltage_v,{names}", TIME_S, CURRENT_A, 2 * VOLTS, VOLTS, VOLTS)
    assert names.split(",")[1] in holds(read(write(tmp_path / "a.csv", content)))[0]


@pytest.mark.parametrize("seed", range(12))
def test_no_column_or_sheet_vanishes(tmp_path, seed):
    draw = random.Random(seed)
    pool = [
        "Power(W)",
        "Strain",
        "Pressure (bar)",
        "V1",
        "Block 7 (V)",
        "SOC",
        "ACR (Ohm)",
        "Aux",
        "Step Time",
        "IR",
    ]
    names, log, listed = draw.sample(pool, 4), RECORDS, rows("module_id\nM01")
    for name in names:
        log, listed = with_column(log, name, VOLTS), with_column(listed, name, [3.5])
    sheets = {
        name: draw.choice([log[:5], rows("a,b\n1,2")]) for name in draw.sample(["step", "Notes", "x"], 2)
    }
    said = " ".join(
        each.what for each in read(write(tmp_path / "a.xlsx", workbook(record=log, **sheets))).unused
    )
    assert [name for name in (*names, *sheets) if f"'{name}'" not in said] == []
    (entry,) = read_manifest(write(tmp_path / "b.xlsx", workbook(**sheets, list=listed)))
    assert list(entry.extra) == names
    assert [name for name in sheets if f"'{name}'" not in " ".join(entry.unused)] == []


@pytest.mark.parametrize("heading", ["Condition", "Physical condition", "Visual result", "Zustand"])
def test_other_names_for_the_appearance(tmp_path, heading):
    (entry,) = read_manifest(write(tmp_path / "m.csv", f"Module ID,{heading},Notes\nM02,swollen,wet\n"))
    assert (entry.appearance, entry.extra) == ("swollen", {"Notes": "wet", heading: "swollen"})


@pytest.mark.parametrize("heading", ["IR", "Resistance", "Capacity", "OCV (x)"])
def test_a_reading_without_a_unit_asks_for_one(folder, heading):
    write(folder / "manifest.csv", f"module_id,{heading}\nM01,1.2\nM02,1.3\nM03,1.4\n")
    lot = scan_lot(folder)
    assert f"column '{heading}' was not used, as its unit" in lot.notes[0] and held(lot) == []


def test_what_is_unused_travels_with_the_entry(tmp_path):
    text = "module_id,Capacity (mAh),Hipot,c1,c2\nA,2450,,3.7,3.7\nB,low,,,\nC,,0.3,,\nD,,,3.9,3.5\n"
    entries = [entry_of(each) for each in read_manifest(write(tmp_path / "m.csv", text))]
    assert (entries[0].capacity_ah, entries[0].extra["Capacity (mAh)"]) == (2.45, "2450")
    records = [ModuleRecord(module_id="x", entry=entry) for entry in entries]
    assert [any(each.holds for each in record.unused) for record in records] == [False, True, True, True]
    records[1].entry = Entry()
    assert ModuleRecord.model_validate(records[1].model_dump()).unused == []


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("Manifest lot 7.csv", "module_id,appearance\nM01,ok\nM02,swollen\nM03,ok\n"),
        ("in/goods.txt", "No;Barcode;Condition\n1;M01;ok\n2;M02;swollen\n3;M03;ok\n4;M99;ok\n"),
        ("a.xlsx", workbook(cover=rows("Lot 7"), list=rows("Serial,Visual\nM01,ok\nM02,swollen\nM03,ok"))),
        ("M02.xlsx", workbook(log=trace_rows(), intake=rows("Module,Condition\nM02,swollen"))),
    ],
    ids=range(4),
)
def test_a_manifest_of_any_name_rejects_the_swollen_module(folder, tmp_path, name, content):
    write(folder / name, content)
    assert "was used as a manifest" in scan_lot(folder).notes[0]
    modules = battgrade.grade(folder, tmp_path / "run", module=CELL)["modules"]
    assert len(modules) == 3 and modules.filter(grade="reject")["module_id"].to_list() == ["M02"]


def test_several_manifests_are_merged_and_conflicts_hold(folder):
    write(folder / "manifest.csv", "module_id,ocv_v,appearance\nM01,3.90,ok\nM02,3.9,ok\nM03,3.9,ok\n")
    write(folder / "b.csv", "id,ocv_v,visual,insulation_mohm\nm1,3.91,good,0.2\nm2,3.1,ok,\nm3,,dented,\n")
    lot = scan_lot(folder)
    assert (lot.modules[0].entry.insulation_mohm, held(lot)) == (0.2, ["M02", "M03"])


def test_an_unreadable_intake_table_holds_its_modules(folder):
    write(folder / "intake.csv", "module_id,insulation\nM01,so-so\nM02,500\n")
    assert held(scan_lot(folder)) == ["M01", "M02"]


def test_another_table_of_the_ids_is_named_and_its_words_are_kept(folder):
    write(folder / "prices.csv", "module_id,price,why\nM01,18,\nM02,0,leaking\nM77,9,\n")
    lot = scan_lot(folder)
    assert "prices.csv lists the lot's modules with no intake findings" in lot.notes[0]
    assert (lot.modules[1].module_id, held(lot)) == ("02", [])
    assert lot.modules[1].entry.extra == {"why": "leaking"}


def test_a_mistyped_row_holds_the_module_that_has_none(folder):
    write(folder / "manifest.csv", "module_id,appearance\nM01,ok\nMO2x,swollen\nM03,ok\n")
    lot = scan_lot(folder)
    assert held(lot) == ["02"] and "match no module's files: MO2x" in lot.notes[0]


def test_a_row_with_the_end_of_a_serial_is_matched_and_reported(tmp_path):
    for name in ("230UK1148K001234", "230UK1148K001250", "230JT1137A001250"):
        write(tmp_path / f"{name}.csv", trace_rows())
    write(tmp_path / "manifest.csv", "module_id,appearance\n001234,swollen\n001250,ok\n")
    lot = scan_lot(tmp_path)
    assert [(m.module_id, m.entry.appearance) for m in lot.modules][1] == ("230UK1148K001234", "swollen")
    assert held(lot) == ["230JT1137A001250", "230UK1148K001250"] and "only a part of the id" in lot.notes[0]


def test_files_that_are_named_after_a_module_are_reported(folder):
    write(folder / "M01_cells.csv", table("time_s,V1,V2", TIME_S, VOLTS, VOLTS))
    write(folder / "M02_retest.csv", trace_rows())
    write(folder / "M03.jpg", b"\xff\xd8\xff\xe0" + bytes(range(32)) * 9)
    write(folder / "manifest.csv", "module_id,file\nM01,M01.csv\nM02,M02.csv\nM03,M03.csv\n")
    assert [[each.holds for each in m.unused] for m in scan_lot(folder).modules] == [[True], [True], [False]]


def test_a_logs_remarks_reach_the_entry(folder, tmp_path):
    write(folder / "M02.csv", with_column(trace_rows(), "Comment", [""] * 20 + ["smoke"] + [""] * 9))
    battgrade.grade(folder, tmp_path / "run", module=CELL)
    assert ModuleFolder(tmp_path / "run", "02").record().entry.extra == {"Comment": "smoke"}


def test_capitals_make_no_megaohms_but_insulation_has_them(tmp_path):
    path, notes = write(tmp_path / "s.csv", "SERIAL,IR (MΩ),INSULATION (MΩ)\nA,2.1,550\n"), []
    assert read_table(path, ["module_id"], ["resistance_ohm"], notes=notes)["resistance_ohm"][0] == 0.0021
    assert "as milliohms" in notes[0]
    (entry,) = read_manifest(path)
    assert (entry.resistance_ohm, entry.insulation_mohm, len(entry.unused)) == (0.0021, 550, 1)


def stamped(start, form):
    return with_column(trace_rows(), "Date", [f"{start + timedelta(seconds=s):{form}}" for s in TIME_S])


START = datetime(2024, 3, 4, 9)
END = START + timedelta(seconds=2900)
FILED = datetime(2025, 1, 2, 3)


def test_totals_under_the_dates_are_no_sample(tmp_path):
    content = [*stamped(START, "%Y-%m-%d %H:%M:%S"), ["43500", "-62.5", "107", "Total"]]
    assert len(read(write(tmp_path / "a.csv", content)).trace) == 30


@pytest.mark.parametrize(
    ("name", "content", "finished", "dated_by"),
    [
        ("M01_2020-01-01.csv", stamped(START, "%Y-%m-%d %H:%M:%S"), END, "contents"),
        ("M01.csv", [["Exported 2024-12-24"], ["Start: 04.03.2024 09:00"], *trace_rows()], END, "contents"),
        ("M01_20240304.csv", stamped(START, "%d/%m/%Y %H:%M:%S"), END, "contents"),
        ("M01.csv", stamped(START, "%d/%m/%Y %H:%M:%S"), FILED, "file time"),
        ("2024-03-04/M01.csv", trace_rows(), datetime(2024, 3, 4), "name"),
        ("20240115-01.csv", trace_rows(), FILED, "file time"),
    ],
    ids=range(6),
)
def test_when_it_was_measured(tmp_path, name, content, finished, dated_by):
    os.utime(write(tmp_path / "lot" / name, content), (FILED.timestamp(),) * 2)
    module = battgrade.grade(tmp_path / "lot", tmp_path / "run", module=CELL)["modules"].row(0, named=True)
    assert datetime.fromisoformat(module["tested_at"]) == finished.astimezone()
    assert module["self_discharge_mv_per_day"] is None
    copy_module(tmp_path / "run", tmp_path / "again", module["module_id"])
    (kept,) = ModuleFolder(tmp_path / "again", module["module_id"]).record().measurements
    assert (kept.finished, kept.dated_by) == (finished.astimezone(), dated_by)


@pytest.mark.parametrize(
    "damage", [lambda f: f * 1000 if f > 1 and f % 1 else f, lambda f: f * 100 if f > 9 else f]
)
def test_frequencies_that_lost_their_decimal_marks_are_refused(tmp_path, damage):
    frequency_hz, z_ohm = sweep(51)
    content = table(
        "Frequency,Zreal,Zimag", [damage(round(f, 6)) for f in frequency_hz], z_ohm.real, z_ohm.imag
    )
    with pytest.raises(InputError, match="decimal marks"):
        read(write(tmp_path / "a.csv", content))


@pytest.mark.parametrize(
    ("names", "share", "sign"),
    [
        ("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,Re(Zwe-ce)/Ohm,-Im(Zwe-ce)/Ohm", 1, -1),
        ("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,Re(Zce)/Ohm,-Im(Zce)/Ohm", 0.4, -1),
        ("Freq (Hz),Zreal (ohm),Zimag (ohm),Zreal cell (ohm),Zimag cell (ohm)", 1, 1),
    ],
)
def test_three_electrodes_give_the_whole_cell(tmp_path, names, share, sign):
    frequency_hz, z_ohm = sweep()
    parts = [part for each in (0.6 * z_ohm, share * z_ohm) for part in (each.real, sign * each.imag)]
    reading = read(write(tmp_path / "a.txt", table(names, frequency_hz, *parts)))
    assert reading.spectra[0].z_ohm == pytest.approx(z_ohm) and "whole cell" in reading.notes[-1]


def test_three_electrodes_give_the_whole_cells_voltage(tmp_path):
    content = table("time/s,I/A,Ewe/V,Ece/V", TIME_S, CURRENT_A, VOLTS + 0.1, 0.1 + 0 * VOLTS)
    assert read(write(tmp_path / "a.txt", content)).trace.voltage_v == pytest.approx(VOLTS)
