"""What is written reads back equal, and damage gives a result or our own error."""

import contextlib
import random
import unicodedata

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reader_samples import FORMS, KINDS, as_text, vendor_samples, write

from battgrade.errors import InputError
from battgrade.readers.measurement import read, sniff
from battgrade.readers.settings import ReadSettings
from battgrade.readers.tables.table import read_table
from battgrade.store.tables import write_table

_LETTERS = st.characters(categories=["L", "N", "P", "S"]) | st.sampled_from(" ,;\t\n\"'=")
_IDS = st.sampled_from(
    ["007", "=A1", "'=A1", "../x", "<b>", "-1", "-", "NA", "1e5", "Total", "@x"]
) | st.text(_LETTERS, min_size=1)
_FLOATS = st.floats(allow_nan=False, allow_infinity=False)
_SPLINTERS = [
    b"\n",
    b",",
    b"\t",
    b";",
    b'"',
    b"\0",
    b"\xff",
    b"-",
    b"e999",
    b"nan",
    b":",
    b" ",
    b"9" * 30,
    b"\r",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@given(
    st.lists(
        st.tuples(
            _IDS.map(lambda text: unicodedata.normalize("NFC", text).strip()).filter(bool),
            _FLOATS | st.none(),
        ),
        min_size=1,
    )
)
def test_our_own_tables_read_back_equal(folder, rows):
    table = pl.DataFrame(rows, schema={"module_id": pl.String, "capacity_ah": pl.Float64}, orient="row")
    write_table(folder, "modules", table.with_columns(status=pl.lit("graded")))
    for name in ("modules.csv", "modules.parquet"):
        assert (
            read_table(folder / name, ["module_id"], ["capacity_ah"], ["module_id"]).drop("status").rows()
            == rows
        )


@given(
    st.lists(st.tuples(st.floats(1e-3, 1e4), st.floats(-100, 100)), min_size=2, max_size=30),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_written_trace_reads_back_equal(folder, samples, marks, encoding, end):
    steps, current_a = np.array(samples).T
    columns = np.array([np.cumsum(steps), current_a, 3.7 + current_a / 1000])
    rows = [[repr(value).replace(".", marks[1]) for value in row] for row in columns.T.tolist()]
    text = as_text([["time_s", "current_a", "voltage_v"], *rows], marks[0], end)
    trace = read(write(folder / "trace", text.encode(encoding))).trace
    np.testing.assert_array_equal([trace.time_s, trace.current_a, trace.voltage_v], columns)


def damaged(content, chance):
    """Cut short, or with a few bytes changed, lost or added."""
    if chance.random() < 0.3:
        return content[: chance.randrange(len(content))]
    changed = bytearray(content)
    for _ in range(chance.choice([1, 2, 5, 30])):
        at = chance.randrange(len(changed) + 1)
        changed[at : at + chance.choice([0, 1, 1, 8])] = chance.choice(
            [*_SPLINTERS, b"", chance.randbytes(1)]
        )
    return bytes(changed)


def assert_sound_or_refused(path):
    with contextlib.suppress(InputError):
        sniff(path, ReadSettings())
    with contextlib.suppress(InputError):
        found = read(path)
        assert found.trace or found.spectra
        if trace := found.trace:
            assert np.isfinite([trace.time_s, trace.current_a, trace.voltage_v]).all()
            assert (np.diff(trace.time_s) >= 0).all()
        assert all(np.isfinite(s.z_ohm).all() and (s.frequency_hz > 0).all() for s in found.spectra)


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_tables_give_a_result_or_our_error(tmp_path, kind):
    chance, (rows, reader), refusals = random.Random(kind), KINDS[kind], 0
    for form in FORMS.values():
        content = write(tmp_path / "file", form(rows)).read_bytes()
        for _ in range(5):
            path = write(tmp_path / "file", damaged(content, chance))
            assert_sound_or_refused(path)
            try:
                (read if kind in ("trace", "spectrum") else reader)(path)
            except InputError as error:
                refusals += 1
                assert str(path) in str(error)
    assert refusals > 0


def test_damaged_vendor_files_give_a_result_or_our_error(data, tmp_path):
    chance = random.Random(0)
    for entry in vendor_samples(data / "formats"):
        content = (data / "formats" / entry["file"]).read_bytes()
        content = content if len(content) < 250_000 else content[:30_000]
        for _ in range(3):
            assert_sound_or_refused(write(tmp_path / "file", damaged(content, chance)))
