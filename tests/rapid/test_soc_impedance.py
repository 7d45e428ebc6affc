"""SOC from impedance, against the three cells of Lee, Kim, Kim and Choi (2009)."""

import numpy as np
import polars as pl
import pytest
from rapid_lots import calibration, randles

from battgrade.errors import InputError
from battgrade.estimators.soc.impedance import Cubic, ImpedanceSoc
from battgrade.estimators.soh.calibration import Calibration, calibrate
from battgrade.grading.rapid.estimates import impedance_soc
from battgrade.readers.reference import ReferenceSet, write_reference

SOC = np.array([20.0, 40, 60, 80, 100])
R_CT = {
    "BNK": np.array([93.5, 80.0, 50.0, 40.7, 52.6]) / 1e3,
    "Aenergy": np.array([96.4, 63.4, 46.7, 36.4, 37.5]) / 1e3,
    "Sony": np.array([105, 63.1, 55.7, 51.3, 58.1]) / 1e3,
}
C_DL = {
    "BNK": [2.74, 2.69, 2.65, 2.67, 2.48],
    "Aenergy": [3.27, 3.26, 3.23, 3.42, 3.41],
    "Sony": [4.40, 4.47, 4.19, 4.20, 4.57],
}
PRINTED = {
    ("BNK", "r_ct"): (3.927e-7, -0.579e-4, 0.157e-2, 0.083),
    ("Aenergy", "r_ct"): (-0.496e-7, 0.222e-4, -0.279e-2, 0.144),
    ("Sony", "r_ct"): (-2.431e-7, 0.617e-4, -0.498e-2, 0.181),
    ("BNK", "tau"): (9.135e-7, -1.315e-4, 0.2884e-2, 0.245),  # The paper prints c ten times too large.
    ("Aenergy", "tau"): (-2.385e-7, 0.881e-4, -0.995e-2, 0.480),
    ("Sony", "tau"): (-6.656e-7, 2.073e-4, -1.921e-2, 0.764),
}
BNK = Cubic.fit("r_ct", SOC, R_CT["BNK"])


def sweep(r_ct, lowest_hz=0.01):
    return randles(0.1, r_ct, 3.3, 0.004, np.geomspace(1000, lowest_hz, 36), r_sei=0.02)


def one_cell():
    names = [f"soc{soc:.0f}" for soc in SOC]
    table = pl.DataFrame({"measurement_id": names, "module_id": "1", "soc_pct": SOC, "temperature_c": 25.0})
    return ReferenceSet(table, dict(zip(names, map(sweep, R_CT["Aenergy"]), strict=True)))


@pytest.mark.parametrize(("cell", "quantity"), PRINTED)
def test_the_papers_cubics(cell, quantity):
    values = R_CT[cell] * (C_DL[cell] if quantity == "tau" else 1)
    assert Cubic.fit(quantity, SOC, values).coefficients == pytest.approx(PRINTED[cell, quantity], rel=0.03)


@pytest.mark.parametrize(("cell", "printed"), [("BNK", 0.9902), ("Aenergy", 0.9988), ("Sony", 0.9889)])
def test_the_papers_r_squared(cell, printed):
    assert Cubic.fit("r_ct", SOC, R_CT[cell]).r_squared == pytest.approx(printed, abs=0.001)


def test_on_the_steep_part_there_is_one_root():
    found = BNK.solve(BNK.curve(45))
    assert found.soc_pct == pytest.approx(45)
    assert 30 < found.low_pct < 44 < 46 < found.high_pct < 60


def test_two_roots_no_root_and_off_the_curve_are_ambiguous():
    two, off = BNK.solve(0.05), BNK.solve(0.3)
    none = Cubic.fit("r_ct", SOC, R_CT["Sony"]).solve(0.0513)
    assert all(found.ambiguous and "ambiguous" in found.reason for found in (two, none, off))
    assert two.low_pct < 60 and two.high_pct > 95
    assert none.low_pct < 80 < none.high_pct
    assert off.low_pct is None


@pytest.mark.parametrize(
    ("before", "now", "charged"),
    [(40, 62, None), (40, 62, True), (80, 62, False), (80, 97, True), (100, 95, False)],
)
def test_the_slope_rule_chooses_the_root(before, now, charged):
    assert BNK.solve(BNK.curve(now)).ambiguous
    found = BNK.solve(BNK.curve(now), ImpedanceSoc(before, value=BNK.curve(before)), charged)
    assert found.soc_pct == pytest.approx(now)


def test_from_the_minimum_either_direction_fits():
    assert BNK.solve(0.05, ImpedanceSoc(80, value=BNK.curve(80))).ambiguous


def test_intervals_cover_new_modules():
    rng, covered = np.random.default_rng(0), []
    for _ in range(15):
        values = np.outer(rng.normal(1, 0.06, 8), BNK.curve(SOC)).ravel() * rng.normal(1, 0.02, 40)
        cubic = Cubic.fit("r_ct", np.tile(SOC, 8), values, modules=8)
        for soc in rng.uniform(20, 100, 20):
            found = cubic.solve(BNK.curve(soc) * rng.normal(1, 0.06) * rng.normal(1, 0.02))
            covered.append(found.low_pct is not None and found.low_pct <= soc <= found.high_pct)
    assert 0.86 < np.mean(covered) < 0.99


def test_one_module_calibrates_soc_through_the_commands(cli, tmp_path):
    write_reference(tmp_path / "set", one_cell())
    refused = cli("calibrate", f"input={tmp_path / 'set'}")
    assert refused.status == 2 and "estimator/soc=impedance" in refused.stderr
    made = cli("calibrate", f"input={tmp_path / 'set'}", "estimator/soc=impedance")
    used = cli("estimate", f"input={tmp_path / 'set'}", f"calibration={made.out}", "estimator/soc=impedance")
    assert (made.status, used.status, len(made.table("validation"))) == (0, 0, 5)
    table = used.table("estimates")
    assert table["soc_pct"][:3].to_list() == pytest.approx([20, 40, 60], abs=3)
    assert table["soc_pct"][3:].is_null().all() and table["reason"][3:].str.contains("ambiguous").all()
    assert table["soh_pct"].is_null().all()

    loaded = Calibration.load(made.out)
    assert impedance_soc(loaded, sweep(0.0634, lowest_hz=0.1)).soc_pct == pytest.approx(40, abs=3)
    assert "needs 0.1 to" in impedance_soc(loaded, sweep(0.0634, lowest_hz=1)).reason
    assert "temperature_c" in impedance_soc(loaded, sweep(0.0634), temperature_c=10).reason


def test_three_levels_or_no_curve_are_refused():
    with pytest.raises(InputError, match="4 or more levels, and there are 3"):
        calibrate(one_cell().where(pl.col("soc_pct") < 70), soc_from_impedance=True)
    with pytest.raises(InputError, match="soc_calibration"):
        impedance_soc(calibration(), sweep(0.05))
