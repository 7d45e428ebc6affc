import numpy as np
import pytest
from eis_spectra import HZ, measured, two_arc

from battgrade.eis.agreement import agreement
from battgrade.eis.drt import relaxation_times
from battgrade.eis.validity import check
from battgrade.errors import InputError
from battgrade.records import Spectrum

pytestmark = pytest.mark.filterwarnings("error")
S = 2j * np.pi * HZ


@pytest.mark.parametrize(
    "z",
    [
        two_arc(),
        two_arc(l_h=1e-5),
        two_arc() + 1 / (300 * S),
        two_arc() + 0.05 * S / (S + 1e5) + 1e-5 * S**0.7,
        two_arc(sigma_w=0) + 0.005 * S / (S + 0.5),
        1 + 1000 / (1 + S * 0.1),
        np.full(len(HZ), 0.01 + 0j),
    ],
    ids=["cell", "long leads", "capacitive end", "lossy leads", "inductive loop", "sharp arc", "resistor"],
)
@pytest.mark.parametrize("noise", [0, 0.002, 0.01])
def test_causal_spectra_pass_whatever_their_ends(z, noise):
    assert sum(check(measured(z, seed, noise=noise)).valid for seed in range(20)) >= 19


@pytest.mark.parametrize("dwell", [1 / HZ, np.maximum(3 / HZ, 1), np.ones(len(HZ))])
def test_drift_is_named(dwell):
    z = two_arc(r_ct_ohm=0.012 * (1 + dwell.cumsum() / dwell.sum()))
    assert all(check(measured(z, seed)).reason.startswith("drift") for seed in range(10))


def test_recorded_times_size_the_drift():
    time_s = np.arange(len(HZ)) + 500.0 * (HZ < 1)
    z = two_arc() + 0.1 * abs(two_arc()[-1]) * time_s / time_s.max()
    reason = check(Spectrum(HZ, z, {"time_s": time_s})).reason
    assert f"about {10 * abs(two_arc()[-1] / z[-1]):.0f} %" in reason


@pytest.mark.parametrize("points", [[0], [20], [48], [5, 30], [10, 25, 40]])
def test_outliers_are_named(points):
    spectrum = measured(two_arc())
    spectrum.z_ohm[points] *= 1.15
    verdict = check(spectrum)
    assert not verdict.valid
    assert list(verdict.outliers) == points
    assert verdict.reason.startswith(f"outlier: at {HZ[points[0]]:.5g}")


@pytest.mark.parametrize(
    ("spectrum", "cause"),
    [
        (measured(two_arc().conj()), "flipped sign"),
        (measured(two_arc(l_h=0).conj()), "flipped sign"),
        (measured(-two_arc()), "flipped sign"),
        (measured(two_arc(), noise=0.05), "noise"),
        (Spectrum(HZ[:4], two_arc()[:4]), "too few points"),
        (Spectrum(HZ[:0], two_arc()[:0]), "too few points"),
    ],
)
def test_other_causes_are_named(spectrum, cause):
    verdict = check(spectrum)
    assert not verdict.valid
    assert verdict.reason.startswith(cause)


def test_agreement_is_the_root_of_the_reduced_chi_square():
    a = Spectrum(HZ, two_arc())
    near, far = (agreement(a, Spectrum(HZ[::-1], factor * two_arc()[::-1])) for factor in (1.02, 1.04))
    assert near.error_pct == pytest.approx(2 * np.sqrt(49 / 48))
    assert (near.agree, far.agree) == (True, False)


def test_agreement_on_other_grids_uses_the_common_band():
    other = np.logspace(5, 0.03, 19)
    found = agreement(Spectrum(HZ, two_arc()), Spectrum(other, two_arc(other)))
    assert found.error_pct < 0.05
    assert found.points == (other <= HZ[0]).sum()
    with pytest.raises(InputError, match="same band"):
        agreement(Spectrum(HZ[:10], two_arc()[:10]), Spectrum(HZ[20:], two_arc()[20:]))


def test_relaxation_times_show_each_arc_with_its_resistance():
    z = 0.02 + 4e-7 * S + 0.005 / (1 + (S * 1e-3) ** 0.9) + 0.012 / (1 + (S * 0.3) ** 0.9)
    table = relaxation_times({"a": measured(z), "short": Spectrum(HZ[:3], z[:3])})
    assert set(table["measurement_id"]) == {"a"}
    tau, gamma = table["tau_s"].to_numpy(), table["gamma_ohm"].to_numpy()
    for side, tau_s, r_ohm in ((tau < 0.015, 1e-3, 0.005), (tau > 0.015, 0.3, 0.012)):
        assert tau[side][gamma[side].argmax()] == pytest.approx(tau_s, rel=0.3)
        assert gamma[side].sum() * np.log(tau[1] / tau[0]) == pytest.approx(r_ohm, rel=0.1)
