"""Which files of a lot belong to which module."""

from pathlib import PurePath

import pytest
from reader_samples import as_workbook, discharge, spectrum_rows, table, trace_rows, write

from battgrade.errors import InputError
from battgrade.readers.folders import find_files
from battgrade.readers.lot import short_ids
from battgrade.readers.lot.scan import scan_lot
from battgrade.readers.settings import ReadSettings


def fill(folder, traces="", spectra=""):
    for names, rows in ((traces, trace_rows()), (spectra, spectrum_rows())):
        for name in names.split():
            write(folder / name, as_workbook(rows) if name.endswith("xlsx") else rows)
    return folder


def counts(lot):
    """Each module as id:traces,spectra."""
    return " ".join(f"{m.module_id}:{len(m.traces)},{len(m.spectra)}" for m in lot.modules)


@pytest.mark.parametrize(
    ("traces", "spectra", "expected"),
    [
        (
            "d/Char-dis-Cell7.xlsx d/Char-dis-Cell10.xlsx",
            "e/A123-EIS-7.txt e/A123-EIS-10.txt",
            "7:1,1 10:1,1",
        ),
        ("Cell7.csv Cell8.csv", "EIS-007.z EIS-008.z", "7:1,1 8:1,1"),
        ("cap_007.csv cap_7.csv cap_8.csv", "", "007:1,0 7:1,0 8:1,0"),
        ("cap_1007_25C.csv cap_1008_25C.csv", "A123-EIS-1007.z", "1007:1,1 1008:1,0"),
        ("cap_1007_25C.csv", "eis_1007.txt", "1007:1,1"),
        ("cap.csv", "eis.csv", "lot:1,1"),
        ("M01/cap.csv M02/cap.csv", "M01/eis.csv M02/eis.csv", "01:1,1 02:1,1"),
        ("1/charge.csv 1/discharge.csv 2/discharge.csv", "", "1:2,0 2:1,0"),
        ("M1/out_8812.csv M2/out_1203.csv", "M1/z.csv M2/z.csv", "1:1,1 2:1,1"),
        ("cap_A.csv cap_B.csv", "eisA.csv eisB.csv", "A:1,1 B:1,1"),
        ("A1.csv A2.csv B1.csv", "A1.z A2.z", "A1:1,1 A2:1,1 B1:1,0"),
        ("cap_X7K2P9.csv cap_77KQP1.csv", "X7K2P9.z", "77KQP1:1,0 X7K2P9:1,1"),
        ("2024-03-01_m7_25C.csv 2024-03-02_m8_26C.csv 2024-03-02_m7_40C.csv", "", "7:2,0 8:1,0"),
        ("cell7_run1.csv cell7_run2.csv cell8_run1.csv", "cell7_soc50.z cell7_soc80.z", "7:2,2 8:1,0"),
        ("cell7_1.csv cell7_2.csv cell8_1.csv", "eis7.z eis8.z", "7:2,1 8:1,1"),
        ("001_1007.csv 002_1012.csv", "e1007.z e1012.z", "1007:1,1 1012:1,1"),
        (
            "tray1/c1.csv tray1/c2.csv tray2/c1.csv",
            "tray1/e1.z tray1/e2.z",
            "tray1-1:1,1 tray1-2:1,1 tray2-1:1,0",
        ),
        ("ch1.csv ch2.csv", "", "1:1,0 2:1,0"),
        ("job.001 job.002", "", "001:1,0 002:1,0"),
    ],
)
def test_ids_come_from_what_differs(tmp_path, traces, spectra, expected):
    assert counts(scan_lot(fill(tmp_path / "lot", traces, spectra))) == expected


@pytest.mark.parametrize(
    "names",
    [
        "cell7_1 cell7_2 cell8_1",
        "NMC_1 NMC_2 LFP_1",
        "NMC/cell1 NMC/cell2 LFP/cell1",
        "cap_20240301 cap_20240302",
        "20240301/ch1 20240301/ch2 20240302/ch1",
        "A_ch1 A_ch2 B_ch1",
    ],
)
def test_ambiguous_names_ask_for_a_manifest(names):
    with pytest.raises(InputError, match="manifest"):
        short_ids.infer({PurePath(f"{name}.csv"): "trace" for name in names.split()}, "lot")


def test_a_single_file_is_a_lot(tmp_path):
    assert counts(scan_lot(fill(tmp_path, "cap_1007_25C.csv") / "cap_1007_25C.csv")) == "1007:1,0"


def test_damaged_files_are_errors_and_strays_are_skipped(tmp_path):
    fill(tmp_path, "cap_1.xlsx cap_2.xlsx", "eis_1.txt")
    damaged = {
        "cap_3.xlsx": as_workbook(trace_rows())[:900],
        "cap_4.xlsx": b"",
        "eis_2.txt": bytes(range(256)),
        "eis_5.txt": "lorem ipsum",
    }
    strays = {
        "SOURCE.md": "Current and voltage of 5 cells",
        "Statistics.xlsx": as_workbook([["Cell", "OCV", "IR"], ["1", "3.2", "7"]]),
        "summary.csv": "name,voltage,current\na,3.1,2\nb,3.2,2\n",
        "cap_1.jpg": b"\xff\xd8\xff\xe0" + bytes(range(32)) * 9,
        "eis_1.mpr": b"BIO-LOGIC MODULAR FILE",
        "todo.txt": b"",
    }
    for name, content in (damaged | strays | {".hidden": "x", "~$cap_1.xlsx": "x"}).items():
        write(tmp_path / name, content)
    lot = scan_lot(tmp_path)
    unreadable = {m.module_id: [file.name for file, _ in m.unreadable] for m in lot.modules}
    assert unreadable == {
        "1": [],
        "2": ["eis_2.txt"],
        "3": ["cap_3.xlsx"],
        "4": ["cap_4.xlsx"],
        "5": ["eis_5.txt"],
    }
    assert {file.name for file, _ in lot.skipped} == set(strays) - {"Statistics.xlsx"}
    assert lot.modules[0].entry.ocv_v == 3.2


@pytest.mark.parametrize(
    ("traces", "garbled", "module_id"),
    [
        ("tray1/c1.csv tray1/c2.csv tray2/c1.csv", "tray2/c2.csv", "tray2-2"),
        ("M1/cap.csv M2/cap.csv", "M3/cap.csv", "3"),
        ("cap_A.csv cap_B.csv", "cap_C.csv", "C"),
        ("cap_X7K2.csv cap_77KQ.csv", "cap_P1Q9Z.csv", "P1Q9Z"),
    ],
)
def test_a_garbled_file_gets_the_id_that_it_would_have_had(tmp_path, traces, garbled, module_id):
    write(fill(tmp_path, traces) / garbled, "lorem ipsum")
    assert [m.module_id for m in scan_lot(tmp_path).modules if m.unreadable] == [module_id]


def test_a_manifest_names_files(tmp_path):
    fill(tmp_path, "x.csv other.csv sub/y.csv", "z.csv")
    write(tmp_path / "MANIFEST.CSV", "module_id,files\nB,x.csv; z.csv\nA,gone.csv\nC,sub\n")
    lot = scan_lot(tmp_path)
    assert counts(lot) == "A:0,0 B:1,1 C:1,0"
    assert "does not exist" in lot.modules[0].unreadable[0][1]
    assert ([file.name for file, _ in lot.skipped], lot.tables[0].name) == (["other.csv"], "MANIFEST.CSV")


@pytest.mark.parametrize(
    ("listed", "traces", "expected"),
    [
        ("007 008 009", "Cell7.csv Cell8.csv Cell12.csv", "007:1,0 008:1,0 009:0,0 12:1,0"),
        ("LF-07 LF-08", "cap_7.csv cap_8.csv", "LF-07:1,0 LF-08:1,0"),
        ("LF-07 LF-08", "LF-07_cap.csv LF-08_cap.csv", "LF-07:1,0 LF-08:1,0"),
        ("NMC_1 NMC_2 LFP_1", "NMC_1.csv NMC_2.csv LFP_1.csv", "LFP_1:1,0 NMC_1:1,0 NMC_2:1,0"),
        ("7 123", "A123-7.csv A123-123.csv A123-99.csv", "7:1,0 99:1,0 123:1,0"),
        ("7 8", "cell7_1.csv cell7_2.csv cell8_1.csv", "7:2,0 8:1,0"),
        ("LF-07 LF-08", "LF-07_cap.csv", "LF-07:1,0 LF-08:0,0"),
    ],
)
def test_a_manifest_without_files_is_matched_by_id(tmp_path, listed, traces, expected):
    write(
        tmp_path / "manifest.csv", [["module_id", "appearance"], *([name, "ok"] for name in listed.split())]
    )
    lot = scan_lot(fill(tmp_path, traces))
    assert counts(lot) == expected
    assert {m.module_id for m in lot.modules if m.entry and m.entry.appearance} == set(listed.split())


def test_traces_without_time_name_the_key(tmp_path):
    for name in ("cap_1.csv", "cap_2.csv"):
        write(tmp_path / name, table("current_a,voltage_v", *discharge()[1:]))
    with pytest.raises(InputError, match=r"instrument\.sample_period_s"):
        scan_lot(tmp_path)
    assert counts(scan_lot(tmp_path, ReadSettings(sample_period_s=2))) == "1:1,0 2:1,0"


def test_a_table_of_many_modules_spectra_is_not_one_module(tmp_path):
    header, *points = spectrum_rows()
    write(tmp_path / "spectra.csv", [["measurement_id", *header], *([n, *p] for n in "12" for p in points)])
    lot = scan_lot(fill(tmp_path, "cap_1.csv cap_2.csv"))
    assert counts(lot) == "1:1,0 2:1,0"
    assert "spectra.csv was not used" in lot.notes[0]


def test_folders_without_measurements_are_refused(tmp_path):
    for path, message in ((tmp_path / "gone", "no such"), (tmp_path, "holds no files")):
        with pytest.raises(InputError, match=message):
            scan_lot(path)
    write(tmp_path / "notes.txt", "nothing yet")
    with pytest.raises(InputError, match="no file is a module's trace or spectrum"):
        scan_lot(tmp_path)


def test_files_come_in_natural_order_without_our_own_output(tmp_path):
    for name in ("c10", "c2", "out/run.json", "out/config.yaml", "out/data.csv"):
        write(tmp_path / name, "x")
    assert [file.name for file in find_files(tmp_path)] == ["c2", "c10"]


def test_the_a123_lot(data):
    lot = scan_lot(data / "batches" / "a123-lfp", ReadSettings(sample_period_s=2))
    assert counts(lot) == " ".join(f"{number}:1,1" for number in range(1, 72))
    assert {file.name for file, _ in lot.skipped} == {"SOURCE.md", "expected.csv"}
    assert all(m.entry.ocv_v and not any(m.entry.unused.values()) for m in lot.modules)
