from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from eis_spectra import CELL, HZ, fit, fit_one, measured, two_arc
from hypothesis import given
from hypothesis import strategies as st

from battgrade.eis import batch
from battgrade.records import Spectrum

pytestmark = pytest.mark.filterwarnings("error")
S = 2j * np.pi * HZ


@pytest.mark.parametrize(
    "unit",
    [
        (5.88e-7, 2.29e-2, 1.17e-2, 0.598, 0.709, 1 / 449.99),
        (7.78e-7, 2.08e-2, 6.28e-3, 0.984, 0.729, 1 / 820),
        (1.62e-7, 1.08e-3, 1.95e-3, 56.22, 0.853, 1 / 2871),
        (4.38e-7, 6.55e-3, 6.59e-3, 14.159, 0.833, 1 / 800.02),
    ],
)
@pytest.mark.parametrize("circuit", ["one_arc", "auto", "two_arc"])
def test_the_published_units_are_recovered(unit, circuit):
    truth = dict(zip(("l_h", "r_s_ohm", "r_ct_ohm", "q_dl", "n_dl", "sigma_w"), unit, strict=True))
    hz = np.logspace(3, -1, 33)
    row = fit_one(Spectrum(hz, two_arc(hz, r_sei_ohm=0, **truth)), circuit)
    assert {name: row[name] for name in truth} == pytest.approx(truth, rel=1e-3)
    assert row["r_ohmic_ohm"] == pytest.approx(truth["r_s_ohm"], rel=1e-3)
    assert row["r_total_ohm"] == pytest.approx(truth["r_s_ohm"] + truth["r_ct_ohm"], rel=1e-3)


def test_two_standard_errors_cover_the_truth():
    fits = fit([measured(two_arc(), seed) for seed in range(150)]).fits
    covered = [((fits[name] - true).abs() < 2 * fits[f"{name}_stderr"]).mean() for name, true in CELL.items()]
    assert 0.92 < np.mean(covered) < 0.98
    assert all(fits[f"{name}_determined"].all() for name in CELL)
    assert (fits["tau_sei_s"] < fits["tau_ct_s"]).all()


@pytest.mark.parametrize("scale", [1e-2, 1e6])
def test_the_size_of_the_cell_does_not_matter(scale):
    row = fit_one(Spectrum(HZ, scale * two_arc()))
    assert row["r_ct_ohm"] == pytest.approx(scale * CELL["r_ct_ohm"], rel=1e-6)


def test_what_the_band_does_not_show_is_flagged():
    row = fit_one(measured(two_arc()), max_hz=5)
    assert row["points"] == (HZ <= 5).sum()
    assert not row["l_h_determined"]
    assert not row["q_sei_determined"]
    assert row["sigma_w_determined"]


def test_film_rc_keeps_the_film_as_the_faster_arc():
    row = fit_one(measured(two_arc(l_h=0, n_dl=1)), "film_rc")
    assert row["c_dl_f"] == pytest.approx(12, rel=0.03)
    assert row["q_dl"] is None
    row = fit_one(measured(two_arc(l_h=0, n_sei=1)), "film_rc")
    assert row["tau_sei_s"] < row["tau_ct_s"]


def test_a_circuit_that_cannot_follow_the_spectrum_is_noted():
    assert "misses features" in fit_one(measured(two_arc()), "film_rc")["note"]
    assert fit_one(measured(two_arc()))["note"] is None


def test_an_open_arc_does_not_inflate_the_total_resistance():
    z = two_arc(r_ct_ohm=50, q_dl=500, sigma_w=0)
    row = fit_one(measured(z))
    assert row["r_total_ohm"] <= 1.01 * z.real.max()
    assert "below the lowest frequency" in row["note"]


@pytest.mark.parametrize(
    ("z", "expected"),
    [
        (two_arc(r_sei_ohm=0), "one_arc"),
        (two_arc(), "two_arc"),
        (two_arc(sigma_w=0) + 0.01 * S / (S + 3e4) + 1 / (500 * S**0.7), "two_arc_wide"),
    ],
)
def test_auto_chooses_the_circuit_that_made_the_batch(z, expected):
    short = Spectrum(HZ[:3], z[:3])
    result = fit([*(measured(z, seed) for seed in range(4)), short], "auto")
    assert result.circuit == expected
    assert set(result.fits["circuit"]) == {expected}


def test_a_row_is_the_same_alone_in_any_batch_and_on_any_thread(monkeypatch):
    monkeypatch.setattr("battgrade.eis.engine._WORTH_A_THREAD", 1)
    monkeypatch.setattr("battgrade.eis.engine._TESTED_AT_ONCE", 2)
    grids = [HZ, HZ, HZ * 1.1, HZ[::2], HZ, HZ[5:]]
    spectra = [
        measured(two_arc(hz, r_sei_ohm=1e-3 * k) + 1e-5 * np.sqrt(1j * hz), k, hz)
        for k, hz in enumerate(grids)
    ]
    with ThreadPoolExecutor(2) as pool:
        alone = pl.concat(pool.map(lambda spectrum: fit([spectrum]).fits, spectra))
    assert fit(spectra, threads=2).fits.drop("measurement_id").equals(alone.drop("measurement_id"))


def test_untidy_spectra_get_a_result_or_a_reason():
    good = measured(two_arc())
    holes = good.z_ohm.copy()
    holes[[3, 9, 20]] = np.nan, 0, 9.9e37
    shuffled = np.random.default_rng(0).permutation(len(HZ))
    result = fit(
        [
            good,
            Spectrum(HZ[shuffled], good.z_ohm[shuffled]),
            Spectrum(np.tile(HZ, 2), np.r_[good.z_ohm, measured(two_arc(), 1).z_ohm]),
            Spectrum(HZ, holes),
            Spectrum(HZ[::8], good.z_ohm[::8]),
            Spectrum(np.full(20, 50.0), good.z_ohm[:20]),
            Spectrum(HZ, np.full(len(HZ), np.nan + 0j)),
            Spectrum(HZ[:0], good.z_ohm[:0]),
        ]
    )
    fits = result.fits
    assert fits["valid"].to_list() == [True] * 4 + [False] * 4
    assert fits["r_ct_ohm"][:4].to_list() == pytest.approx([0.012] * 4, rel=0.03)
    assert "left out 3 of 49" in fits["note"][3]
    assert fits["reason"][4:].str.starts_with("too few points").all()
    assert fits["r_ct_ohm"][4:].null_count() == fits["r_ct_ohm_determined"][4:].null_count() == 4
    assert result.fitted.height == fits["points"].sum()


def test_an_empty_batch_gives_empty_tables():
    result = fit([], "auto")
    assert (result.fits.height, result.fitted.height) == (0, 0)
    assert result.fits.schema["sigma_w_stderr"] == pl.Float64


def test_an_outlier_is_left_out_only_on_request():
    spectrum = measured(two_arc())
    spectrum.z_ohm[0] *= 1.3
    kept, dropped = fit_one(spectrum), fit_one(spectrum, drop_outliers=True)
    assert (kept["valid"], kept["points"]) == (False, 49)
    assert (dropped["valid"], dropped["points"], dropped["note"]) == (
        True,
        48,
        "left out as an outlier: 10000 Hz",
    )
    assert dropped["residual_pct"] < 0.3


_VALUES = st.floats(-1e3, 1e3) | st.sampled_from([np.nan, np.inf, 1e-11, 1e14])


@given(st.lists(st.tuples(st.floats(-8, 11), _VALUES, _VALUES), min_size=5, max_size=20))
def test_nonsense_never_raises(points):
    log_hz, real, imag = np.transpose(points)
    spectrum = Spectrum(10**log_hz, np.array([complex(*pair) for pair in zip(real, imag, strict=True)]))
    row = fit_one(spectrum, "R0-p(R1-Wo1,CPE1)")
    assert row["points"] == batch.usable(spectrum).sum()
    assert row["valid"] == (row["reason"] is None)


@pytest.mark.parametrize(("name", "most_pct"), [("warwick-dib", 0.40), ("a123-lfp", 0.25)])
def test_auto_follows_real_cells(data, name, most_pct):
    parts = pl.read_csv(data / "reference" / name / "spectra.csv").partition_by("measurement_id")
    fits = fit(
        [Spectrum.from_frame(part) for part in parts[:: len(parts) // 10]], "auto", drop_outliers=True
    ).fits
    assert fits["residual_pct"].median() < most_pct
    assert fits["valid"].mean() > 0.8
