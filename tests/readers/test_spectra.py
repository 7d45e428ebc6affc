"""Analysers' tables, and sets of spectra."""

import numpy as np
import pytest
from reader_samples import spectrum_rows, sweep, table, trace_rows, write

from battgrade.errors import InputError
from battgrade.readers.measurement import NotAMeasurement, read
from battgrade.readers.settings import ReadSettings
from battgrade.readers.spectra import read_spectra
from battgrade.records import ModuleType

HZ, Z = sweep()


@pytest.fixture
def reading(tmp_path):
    return lambda rows, **settings: read(write(tmp_path / "eis.txt", rows), ReadSettings.parse(settings))


def assert_clean(found):
    (spectrum,) = found.spectra
    np.testing.assert_allclose([spectrum.frequency_hz, spectrum.z_ohm], [HZ, Z], rtol=1e-8)


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("f (kHz),Re(Z) (mΩ),-Im(Z) (mΩ)", (HZ / 1e3, Z.real * 1e3, -Z.imag * 1e3)),
        ("freq/mHz,Z′/µOhm,−Z″/µOhm", (HZ * 1e3, Z.real * 1e6, -Z.imag * 1e6)),
        ("FREQUENCY_HZ,Z_REAL_MOHM,Z_IMAG_MOHM", (HZ, Z.real * 1e3, Z.imag * 1e3)),
        ("Frequency (MHz),|Z| (ohm),Phase (°)", (HZ / 1e6, abs(Z), np.angle(Z, deg=True))),
        ("omega (rad/s),Zmod,-phase (rad)", (HZ * 2 * np.pi, abs(Z), -np.angle(Z))),
        ("Freq(Hz),R(ohm),X(ohm)", (HZ, Z.real, Z.imag)),
        ("Index,Frequency (Hz),Z' (Ω),-Z'' (Ω),Z (Ω),-Phase (°)", (HZ, HZ, Z.real, -Z.imag, abs(Z), HZ)),
    ],
)
def test_columns_are_found_by_name_and_unit(reading, names, columns):
    assert_clean(reading(table(names, *columns)))


def test_a_flipped_sign_is_refused_until_the_config_settles_it(reading):
    rows = table("f,Zre,Zim", HZ, Z.real, -Z.imag)
    with pytest.raises(InputError, match=r"instrument\.imag_sign"):
        reading(rows)
    assert_clean(reading(rows, imag_sign="capacitive_positive"))
    assert "flipped" in reading(rows, imag_sign="capacitive_negative").notes[-1]


def test_unnamed_columns_say_what_was_assumed(reading):
    found = reading(table("f,re,im", HZ, Z.real, -Z.imag)[1:])
    assert_clean(found)
    assert "-Im(Z)" in found.notes[-1]
    with pytest.raises(NotAMeasurement):
        reading(trace_rows()[2:])


def test_an_inductor_is_not_taken_for_a_flipped_battery(reading):
    assert reading(table("f,Zre,Zim", HZ, HZ * 0 + 0.01, HZ * 1e-6)).spectra[0].z_ohm.imag.min() > 0


def test_doubtful_units_are_named(reading, tmp_path):
    with pytest.raises(InputError, match=r"instrument\.units\.phase"):
        reading(table("f,|Z|,phase", HZ, abs(Z), np.angle(Z)))
    path = write(tmp_path / "milli.csv", table("f,Zre,Zim", HZ, Z.real * 1e3, Z.imag * 1e3))
    assert "whole voltage" in read(path, module=ModuleType(rated_ah=30, v_min=3, v_max=4.2)).notes[-1]


def test_a_sweep_ends_where_the_frequency_turns_back(reading):
    header, *points = spectrum_rows()
    assert [len(s) for s in reading([header, *points, *points[:9], *points]).spectra] == [21, 9, 21]
    shuffled = [points[index] for index in np.random.default_rng(0).permutation(21)]
    assert [len(s) for s in reading([header, *shuffled]).spectra] == [21]


def test_a_long_table_keeps_its_ids(tmp_path):
    header, *points = spectrum_rows()
    rows = [["measurement_id", *header], *([name, *point] for point in points for name in ("007", "'=A1"))]
    write(tmp_path / "measurements.csv", "measurement_id,module_id\n007,1\n")
    write(tmp_path / "spectra.csv", rows)
    found = read_spectra(tmp_path)
    assert {name: len(spectrum) for name, spectrum in found.spectra.items()} == {"007": 21, "=A1": 21}
    assert not found.skipped


def test_one_bad_file_does_not_stop_a_folder(tmp_path):
    header, *points = spectrum_rows()
    for name in ("a/eis.csv", "b/eis.csv", "eis_2.csv"):
        write(tmp_path / name, spectrum_rows())
    write(tmp_path / "eis_10.csv", [header, *points, *points])
    garbled = write(tmp_path / "eis_3.csv", "lorem ipsum")
    strays = [write(tmp_path / "notes.md", "# Notes"), write(tmp_path / "cap.csv", trace_rows())]
    found = read_spectra(tmp_path)
    assert list(found.spectra) == ["a/eis.csv", "b/eis.csv", "eis_2", "eis_10#1", "eis_10#2"]
    assert list(found.failed) == [str(garbled)]
    assert set(found.skipped) == set(map(str, strays))
    with pytest.raises(InputError, match="not a spectrum"):
        read_spectra(strays[1])


@pytest.mark.parametrize(
    "notes",
    [
        "Columns: time_s, current_a, voltage_v, step. Positive current charges, as the lab had it then.\n\nThe end.\n",
        "# Sweeps\n\nEach has z_real_ohm, z_real, z_imag, and more\nMeasured in May\nby the night shift\n",
    ],
)
def test_notes_that_list_columns_are_no_measurement(tmp_path, notes):
    (tmp_path / "README.md").write_text(notes)
    with pytest.raises(NotAMeasurement):
        read(tmp_path / "README.md")
