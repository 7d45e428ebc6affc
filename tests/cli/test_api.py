import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from recorded_lots import KEYS, write_lot

import battgrade

CELL = {"rated_ah": 3, "v_min": 3.0, "v_max": 4.2}


def test_the_functions_give_the_commands_tables(cli, tmp_path):
    lot = tmp_path / "lot"
    capacities = write_lot(lot, [92, 91, 90, 89, 66])
    modules = battgrade.grade(lot, tmp_path / "run", module=CELL, pack={"parallel": 1})["modules"]
    assert modules.equals(cli(f"input={lot}", *KEYS).table("modules"))
    assert modules.equals(cli(f"input={tmp_path / 'run'}").table("modules"))
    spectra = battgrade.read(lot / "eis/sweep-001.csv")["spectra"]
    fits = battgrade.fit(spectra, circuit="one_arc")["fits"]
    assert fits.equals(cli("fit", f"input={lot / 'eis/sweep-001.csv'}", "circuit=one_arc").table("fits"))
    assert len(battgrade.fit(tmp_path / "run", circuit="R0-p(R1,CPE1)")["fits"]) == 5
    discharges = battgrade.analyze(lot / "cycler/cap_001_25C.csv", module=CELL)["discharges"]
    assert discharges["capacity_ah"].to_list() == pytest.approx(capacities[:1])
    assert len(battgrade.bin(modules, pack={"series": 2, "parallel": 1})["layout"]) == 4


def test_mistakes_raise_our_own_errors(tmp_path):
    with pytest.raises(battgrade.ConfigError, match=r"Did you mean pack\.series"):
        battgrade.bin(pl.DataFrame(), pack={"seris": 2})
    with pytest.raises(battgrade.InputError, match="capacity_ah"):
        battgrade.bin(pl.DataFrame({"module_id": ["1"]}))
    with pytest.raises(battgrade.InputError, match="nowhere"):
        battgrade.read(tmp_path / "nowhere")
    with pytest.raises(battgrade.InputError, match="z_imag_ohm"):
        battgrade.fit(pl.DataFrame({"frequency_hz": [1.0], "z_real_ohm": [1.0]}))


def test_python_started_in_the_clone_finds_the_presets_and_the_commands(tmp_path):
    write_lot(tmp_path / "lot", [92])
    program = "import sys, battgrade; print(battgrade.fit(sys.argv[1], circuit='one_arc')['fits'].height)"
    for words, printed in (
        (["-c", program, tmp_path / "lot" / "eis"], "1\n"),
        (["-m", "battgrade.flows", "fit", "--help"], "three_arc_wide"),
    ):
        done = subprocess.run(
            [sys.executable, *words], cwd=Path(__file__).parents[2], capture_output=True, text=True
        )
        assert done.returncode == 0 and printed in done.stdout, done.stderr


@pytest.mark.parametrize(
    ("function", "keys"),
    [
        *(("analyze", {"confidence_pct": level}) for level in (-90, 150, float("nan"), "high", None)),
        *(("analyze", {key: value}) for key, value in (("module", None), ("pulse", {"x": 1}), ("rest", 0))),
        ("analyze", {"path": None}),
        ("estimate", {"confidence_pct": 20}),
        ("estimate", {"calibration": None}),
        ("estimate", {"grading": 3}),
        ("fit", {"circuit": None}),
        ("fit", {"fit": "fast"}),
        ("grade", {"confidence_pct": 150}),
        ("grade", {"out": ""}),
        ("read", {"instrument": {"sample_period_s": -1}}),
    ],
)
def test_a_bad_argument_is_a_config_error_before_any_file_is_read(tmp_path, function, keys):
    absent = tmp_path / "absent"
    usual = {
        "analyze": {"path": absent, "module": CELL},
        "estimate": {"path": absent, "calibration": absent},
        "fit": {"spectra": absent},
        "grade": {"path": absent, "out": tmp_path / "run", "module": CELL},
        "read": {"path": absent},
    }
    with pytest.raises(battgrade.ConfigError, match=next(iter(keys))):
        getattr(battgrade, function)(**usual[function] | keys)
