"""Tables that commands take, manifests, and the limits."""

import zipfile
from datetime import datetime

import pytest
import xlsxwriter
from reader_samples import as_workbook, trace_rows, write

from battgrade.errors import InputError
from battgrade.readers.manifest.table import read_manifest
from battgrade.readers.measurement import read
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables import size_limits
from battgrade.readers.tables.table import read_table

NUMBERS = ["capacity_ah", "resistance_ohm", "x_*"]


@pytest.fixture
def modules(tmp_path):
    def saved(content, **settings):
        path = write(tmp_path / "modules.csv", content)
        return read_table(
            path, ["module_id"], NUMBERS, ["module_id", "capacity_ah"], ReadSettings(**settings)
        )

    return saved


@pytest.fixture
def manifest(tmp_path):
    return lambda text, **settings: read_manifest(
        write(tmp_path / "manifest.csv", text), ReadSettings(**settings)
    )


def test_headings_and_cells_bring_their_units(modules):
    table = modules("Serial No,Capacity (mAh),IR [mΩ],X_u01,Owner\n007,2450,12,3.5,0042\nB,2.4 Ah,n/a,,\n")
    assert table.columns == ["module_id", "capacity_ah", "resistance_ohm", "x_u01", "Owner"]
    assert table.rows() == [("007", 2.45, 0.012, 3.5, "0042"), ("B", 2.4, None, None, None)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("module_id,capacity\nA,2450\n", "no column capacity_ah"),
        ("module_id,capacity_ah\nA,2.4\n\nB,about 2\n", "line 4, column 'capacity_ah': 'about 2'"),
        ("module_id,capacity_ah\nA,2,4\n", "line 2: 3 fields"),
        ("module_id\tcapacity_ah\nA\t2,450\n", r"instrument\.decimal"),
        ("module_id;capacity_ah\nA;2,45\nB;2.450\n", r"instrument\.decimal"),
        ("module_id,capacity_ah,Capacity_Ah\nA,1,2\n", "two columns"),
        ("module_id,capacity_ah\nМодуль,1\n".encode("cp1251"), r"instrument\.encoding"),
        ("", "empty"),
        (as_workbook(*[[["module_id", "capacity_ah"], ["A", "1"]]] * 2), r"instrument\.sheet"),
    ],
    ids=range(9),
)
def test_what_is_unclear_is_refused_with_its_cause(modules, content, message):
    with pytest.raises(InputError, match=message):
        modules(content)


def test_the_config_settles_it(modules):
    assert modules("module_id\tcapacity_ah\nA\t2,450\n", decimal="comma").row(0) == ("A", 2.45)
    assert modules("module_id\tcapacity_ah\nA\t2,450\n", decimal="point").row(0) == ("A", 2450)
    assert (
        modules("module_id,capacity_ah\nМодуль,1\n".encode("cp1251"), encoding="cp1251").item(0, 0)
        == "Модуль"
    )


@pytest.mark.parametrize(("name", "encoding"), [("Größe 25°C", "cp1252"), ("모듈 가", "cp949")])
def test_code_pages_are_told_apart(modules, name, encoding):
    assert modules(f"module_id,capacity_ah\n{name},1\n".encode(encoding)).item(0, 0) == name


def test_japanese_is_not_taken_for_western_text(modules):
    with pytest.raises(InputError, match=r"cp932.*instrument\.encoding"):
        modules("module_id,capacity_ah\nモジュール1,1\n".encode("cp932"))


def test_a_workbook_keeps_small_numbers_and_whole_ids(modules):
    rows = [["module_id", "capacity_ah"], ["7", "1.23456789e-7"], ["1200345678901", "n/a"]]
    assert modules(as_workbook(rows)).rows() == [("7", 1.23456789e-7), ("1200345678901", None)]


def test_a_manifests_findings(manifest, tmp_path):
    write(tmp_path / "EIS" / "a.z", "")
    first, second, third = manifest(
        "Module;Capacity file;eis_file;Ch;Insulation (GΩ);OCV1 (mV);date1;ocv2_v;date2;Car;Photo file\n"
        "007;a.csv;eis\\A.z;2;>0,5;3912;01/03/2024;3,9;13/03/2024;Leaf;a.jpg\n"
        "8;;;;FAIL;3800;02/03/2024;;;;\n"
        "9;;;;<1 MΩ;;;;;;\n"
        "007;b.csv;;;;;;;;Leaf;\n"
    )
    assert [file.name.lower() for file in first.files] == ["a.csv", "a.z", "b.csv"]
    assert first.files[1].is_file()
    assert (first.module_id, first.channel, first.insulation_mohm, first.insulation_ok) == (
        "007",
        "2",
        500,
        None,
    )
    assert (first.earlier_ocv_v, first.ocv_v, first.rest_days) == (3.912, 3.9, 12)
    assert (first.earlier_ocv_date, first.extra) == (
        datetime(2024, 3, 1),
        {"Car": "Leaf", "Photo file": "a.jpg"},
    )
    assert (second.files, second.insulation_ok, second.ocv_v, second.earlier_ocv_v) == ((), False, 3.8, None)
    assert 0.999 < third.insulation_mohm < 1


def test_a_manifest_of_ids_alone_and_one_with_an_idle_date(manifest):
    assert [entry.module_id for entry in manifest("Incoming lot\nmodule_id\nA 1\n002\n")] == ["A 1", "002"]
    assert manifest("module_id,date\nA,01/02/2024\n")[0].extra == {"date": "01/02/2024"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("module_id,ocv_v\nA,3.9\nA,3.1\n", "line 3: module 'A' has ocv_v 3.1 here and 3.9 above"),
        ("module_id,file\nA,x.csv\nB,x.csv\n", "both 'A' and 'B'"),
        ("module_id,file\n,x.csv\n", "line 2, column 'module_id'"),
        ("module_id,ocv1_v,date1,ocv2_v,date2\nA,3.9,01/02/2024,3.8,03/02/2024\n", r"instrument\.date_order"),
        ("module_id,ocv1_v,date1,ocv2_v,date2\nA,3.9,2024-02-09,3.8,2024-02-01\n", "Correct the dates"),
        ("module_id,ocv_date\nA,soon\n", "is not a date"),
        ("module_id,ocv\nA,3912\n", "millivolts"),
        ("module_id,insulation\nA,so-so\n", "line 2, column 'insulation'"),
        ("module_id,insulation (kV)\nA,1\n", "unit"),
        ("module_id,file\n", "lists no module"),
    ],
)
def test_a_manifests_mistakes_are_named(manifest, text, message):
    with pytest.raises(InputError, match=message):
        manifest(text)


def test_limits_give_a_refusal(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="columns are past the limit"):
        read(write(tmp_path / "wide.csv", "a," * 5000 + "\n"))
    with xlsxwriter.Workbook(tmp_path / "stray.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "module_id")
        sheet.write("ZZ1000000", "x")
    with pytest.raises(InputError, match="cells"):
        read_table(tmp_path / "stray.xlsx")
    monkeypatch.setattr(size_limits, "MOST_UNPACKED_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "packed.ndax", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.ndc", bytes(2000))
    with pytest.raises(InputError, match="unpacks to"):
        read(tmp_path / "packed.ndax")
    monkeypatch.setattr(size_limits, "MOST_FILE_BYTES", 100)
    with pytest.raises(InputError, match="past the limit"):
        read(write(tmp_path / "long.csv", trace_rows()))
