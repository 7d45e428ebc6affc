"""A serial is kept whole, and two modules are never merged in silence."""

import random
from pathlib import PurePath

import pytest
from reader_samples import spectrum_rows, trace_rows, write

from battgrade.errors import ConfigError, InputError
from battgrade.readers.lot.identity import identify
from battgrade.readers.lot.scan import scan_lot
from battgrade.readers.measurement import read
from battgrade.readers.settings import ReadSettings

SHAPES = (
    "230UK1148K00####", "###AA####A######", "001PB005000001D7B05000##", "2024011#-0#", "2024011#_0#",
    "2024-01-1#-0#", "NL-###", "AA-2024011#-###", "AA#####", "23##-00##", "23##_00##", "1#######", "SN00####",
    "AA_####", "AA-25C-###", "MOD-202#-###", "X#K#P#", "AA-###-A", "CH-00####",
)  # fmt: skip
FORMS = (
    "{}.csv", "cap_{}.csv", "{}_retest.csv", "{}_capacity_25C_run2.xlsx", "{}/discharge.csv", "logs/{} (2).csv",
    "Module {}.csv", "{} - Copy.csv", "{}_test_2025-03-14.csv", "tray1/{}_0.5C.txt",
)  # fmt: skip
RETESTS = (
    "{}_retest.csv", "{}_2.csv", "{}_3.csv", "{}_b.csv", "{}_new.csv", "{} (2).csv", "{} - Copy.csv",
    "{}_run2.csv", "{}_2025-03-14.csv", "retest/{}.csv", "second/{}.csv", "third/{}.csv",
)  # fmt: skip


def ids_of(traces, spectra=""):
    kinds = {PurePath(n): "trace" for n in traces.split()} | {
        PurePath(n): "spectrum" for n in spectra.split()
    }
    found = identify(kinds, "lot")
    return [found.ids[path] for path in kinds], found.notes


def lot_of(folder, names, **settings):
    for name in names.split():
        write(folder / name, spectrum_rows() if name.endswith(".z") else trace_rows())
    return scan_lot(folder, ReadSettings(**settings))


@pytest.mark.parametrize("seed", range(5))
def test_an_id_does_not_change_with_its_neighbours(seed):
    draw = random.Random(seed)

    def serial(shape):
        letters = shape.replace("AA", draw.choice(["UK", "JT", "XZ"]))
        return "".join(draw.choice("123456789") if each == "#" else each for each in letters)

    for _ in range(100):
        shapes, forms = draw.sample(SHAPES, draw.choice([1, 1, 3])), draw.sample(FORMS, draw.choice([1, 2]))
        serials = sorted({serial(draw.choice(shapes)) for _ in range(6)})
        files = {PurePath(draw.choice(forms).format(each)): each for each in serials}
        for size in (1, 2, len(files)):
            some = dict(draw.sample(list(files.items()), min(size, len(files))))
            assert identify(dict.fromkeys(some, "trace"), "lot").ids == some


@pytest.mark.parametrize("seed", range(5))
def test_a_labelled_short_id_does_not_change_with_its_neighbours_or_their_retests(seed):
    draw, refused = random.Random(seed), 0
    for _ in range(200):
        label, digits = draw.choice(["M", "m", "Cell", "cell_", "module-", "Mod"]), draw.choice([1, 2, 3])
        numbers = [f"{number:0{digits}d}" for number in draw.sample(range(1, 13), draw.randint(2, 5))]
        first = draw.choice(["{}.csv", "cap_{}.csv", "{}/discharge.csv", "logs/{}_25C.csv"])
        files = {PurePath(first.format(label + each)): each for each in numbers}
        for form in draw.sample(RETESTS, draw.randint(0, 3)):
            retested = draw.choice(numbers[:2])
            files[PurePath(form.format(label + retested))] = retested
        if draw.random() < 0.3:
            files[PurePath("230UK1148K001234.csv")] = "230UK1148K001234"
        try:
            assert identify(dict.fromkeys(files, "trace"), "lot").ids == files
        except InputError:
            refused += 1
    assert refused < 40


@pytest.mark.parametrize(
    ("traces", "expected"),
    [
        ("M01.csv M02.csv M03.csv M01_2.csv M01_3.csv", "01 02 03 01 01"),
        ("M01.csv M01_a.csv M01_b.csv", "01 01 01"),
        ("M01.csv M02.csv first/M01.csv second/M01.csv", "01 02 01 01"),
        ("M50_1.csv M50_2.csv", "1 2"),
    ],
)
def test_several_retests_of_one_module_keep_its_id(traces, expected):
    assert ids_of(traces)[0] == expected.split()


def test_only_a_manifest_respells_a_short_id(tmp_path):
    for names in ("M01.csv M02.csv M03.csv", "M01_retest.csv"):
        assert [m.module_id for m in lot_of(tmp_path, names).modules] == ["01", "02", "03"]
    write(tmp_path / "manifest.csv", "module_id\nM01\nM02\nM03\n")
    assert [(m.module_id, len(m.traces)) for m in scan_lot(tmp_path).modules] == [
        ("M01", 2),
        ("M02", 1),
        ("M03", 1),
    ]


def test_a_retest_keeps_the_prefix_that_all_its_serials_share(tmp_path):
    lot = lot_of(tmp_path, "230UK1148K001234.csv 230UK1148K001250.csv")
    assert [m.module_id for m in lot.modules] == ["230UK1148K001234", "230UK1148K001250"]
    assert scan_lot(tmp_path / "230UK1148K001250.csv").modules[0].module_id == "230UK1148K001250"


def test_dated_serials_are_four_modules(tmp_path):
    names = ["20240115-01", "20240115-02", "20240116-01", "20240116-02"]
    lot = lot_of(tmp_path, " ".join(f"{name}.csv" for name in names))
    assert [(m.module_id, len(m.traces), m.unused) for m in lot.modules] == [(n, 1, ()) for n in names]


@pytest.mark.parametrize(
    ("traces", "spectra", "expected"),
    [
        ("230UK1148K001234.csv 230UK1148K001234_2.csv", "", "230UK1148K001234 230UK1148K001234"),
        ("NL-001_cap_1.csv NL-001_cap_2.csv NL-002_cap_1.csv", "", "NL-001 NL-001 NL-002"),
        ("NL-001_left.csv NL-001_right.csv", "", "NL-001 NL-001"),
        ("2024-03-01_1007.csv 2024-03-02_1007.csv 2024-03-02_1008.csv", "", "1007 1007 1008"),
        ("NL-007.csv NL-008.csv", "eis_7.z eis_8.z", "NL-007 NL-008 NL-007 NL-008"),
        ("cap_1234.csv", "230UK1148K001234.z", "230UK1148K001234 230UK1148K001234"),
    ],
)
def test_files_that_are_joined_on_a_guess_are_named(traces, spectra, expected):
    found, notes = ids_of(traces, spectra)
    assert found == expected.split()
    assert "instrument.id_pattern" in notes[0]


@pytest.mark.parametrize(
    ("traces", "expected"),
    [
        ("NCR18650B_cap_1.csv NCR18650B_cap_2.csv", "1 2"),
        ("EV01_M03.csv EV01_M04.csv", "EV01_M03 EV01_M04"),
        ("module123-irdischarge.csv module124-irdischarge.csv", "123 124"),
        ("230UK1148K001234_2nd.csv 230UK1148K001250_240301.csv", "230UK1148K001234 230UK1148K001250"),
        ("NCR18650B_cell1.csv NCR18650B_cell2.csv", "1 2"),
        ("run2024011501/cap_1007.csv run2024011501/cap_1008.csv", "1007 1008"),
        ("tray1/A01.csv tray1/A02.csv tray2/A01.csv", "tray1-01 tray1-02 tray2-01"),
        ("230UK1148K/M01.csv 230UK1148K/M02.csv", "230UK1148K-M01 230UK1148K-M02"),
    ],
)
def test_a_types_or_packs_name_merges_nothing(traces, expected):
    assert ids_of(traces)[0] == expected.split()


@pytest.mark.parametrize(
    "traces",
    ["230UK1148K_1.csv 230UK1148K_2.csv", "M50.csv M50_11.csv M50_12.csv", "lot1/NL-001.csv lot2/NL-001.csv"],
)
def test_a_real_doubt_is_refused(traces):
    with pytest.raises(InputError, match=r"instrument\.id_pattern"):
        ids_of(traces)


def test_ids_that_may_be_one_module_hold_both(tmp_path):
    lot = lot_of(tmp_path, "NL-001.csv NL-001-2.csv NL-002.csv")
    assert [any(each.holds for each in m.unused) for m in lot.modules] == [True, True, False]


def test_serials_that_differ_in_their_zeros_stay_apart(tmp_path):
    assert len(lot_of(tmp_path, "K01X200.csv K1X0200_retest.csv").modules) == 2


def test_the_pattern_settles_it(tmp_path):
    names = "230UK1148K_1.csv 230UK1148K_2.csv other.csv"
    lot = lot_of(tmp_path, names, id_pattern=r"(\w+K_\d)")
    assert [m.module_id for m in lot.modules] == ["230UK1148K_1", "230UK1148K_2"]
    assert "id_pattern" in lot.skipped[0][1]
    assert [len(m.traces) for m in lot_of(tmp_path, names, id_pattern=r"(?P<id>\w+K)_(\d)").modules] == [2]
    with pytest.raises(InputError, match="matches no file"):
        lot_of(tmp_path, names, id_pattern="XYZ")
    with pytest.raises(ConfigError, match="not a regular expression"):
        ReadSettings.parse({"id_pattern": "("})


def test_a_damaged_file_keeps_its_serial(tmp_path):
    write(tmp_path / "20240116-01.csv", "")
    lot = lot_of(tmp_path, "20240115-01.csv 20240115-02.csv")
    assert [m.module_id for m in lot.modules if m.unreadable] == ["20240116-01"]


def test_the_lfp_packs_keep_their_serials_and_cells(data):
    lot = scan_lot(data / "batches" / "lfp-45s")
    assert [m.module_id for m in lot.modules] == [m.traces[0].stem for m in lot.modules]
    assert [read(m.traces[0]).trace.cell_v.shape[1] for m in lot.modules] == [45] * 13
