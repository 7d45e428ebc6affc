import polars as pl
import pytest
from eis_spectra import HZ, measured, two_arc

from battgrade.records import Spectrum

RANDLES = "topology: L0-R0-p(CPE1,R1-W1)\nparameters: {R1: r_ct_ohm}\n"


def write(path, spectra):
    frames = [
        s.to_frame().select(pl.lit(name).alias("measurement_id"), pl.all()) for name, s in spectra.items()
    ]
    pl.concat(frames).write_csv(path)
    return path


@pytest.fixture
def table(tmp_path):
    return write(
        tmp_path / "spectra.csv", {"007": measured(two_arc()), "<b>x</b>": measured(1.1 * two_arc(), 1)}
    )


def test_it_writes_the_tables_and_a_page(cli, table, open_page):
    result = cli("fit", f"input={table}")
    assert result.status == 0
    fits = result.table("fits")
    assert fits["measurement_id"].to_list() == ["007", "<b>x</b>"]
    assert fits["r_ct_ohm"].to_list() == pytest.approx([0.012, 0.0132], rel=0.03)
    assert fits["c_dl_f_stderr"].null_count() == 2
    own = result.table("fitted").filter(measurement_id="007")
    z, fit = (own[f"{k}_real_ohm"].to_numpy() + 1j * own[f"{k}_imag_ohm"].to_numpy() for k in ("z", "fit"))
    assert fits["residual_pct"][0] == pytest.approx(100 * (abs(1 - fit / z) ** 2).mean() ** 0.5)
    assert result.table("drt")["measurement_id"].n_unique() == 2
    with open_page(result.out / "fit.html") as page:
        page.wait_for_selector(".main-svg")
        assert "<b>x</b>" in page.locator("h2").all_inner_texts()


def test_circuits_come_from_strings_files_and_config_folders(cli, table, tmp_path):
    (tmp_path / "own" / "circuit").mkdir(parents=True)
    (file := tmp_path / "own" / "circuit" / "randles.yaml").write_text(RANDLES)
    assert cli("fit", f"input={table}", "circuit=R0-p(R1,CPE1)").table("fits")["cpe1_n"].null_count() == 0
    by_file = cli("fit", f"input={table}", f"circuit={file}", "circuit.fixed.cpe1_n=0.7").table("fits")
    assert by_file["cpe1_n"].to_list() == [0.7, 0.7]
    by_name = cli("fit", f"input={table}", "circuit=randles", "--config-dir", tmp_path / "own").table("fits")
    assert by_name["circuit"][0] == "L0-R0-p(CPE1,R1-W1)"


def test_spectra_are_compared_with_a_reference(cli, table, tmp_path):
    reference = write(tmp_path / "analyser.csv", {"lab": Spectrum(HZ[::3], two_arc(HZ[::3]))})
    assert cli("fit", f"input={table}", f"reference={reference}").table("agreement")["agree"].to_list() == [
        True,
        False,
    ]


def test_a_large_batch_gets_an_overview(cli, tmp_path):
    spectra = {f"m{k}": measured(two_arc(), k) for k in range(30)} | {
        "short": Spectrum(HZ[:4], two_arc()[:4])
    }
    result = cli("fit", f"input={write(tmp_path / 'lot.csv', spectra)}", "drt.most_spectra=20")
    assert result.status == 0
    assert "too few points (1)" in result.stdout
    assert (result.out / "fit.html").read_text(encoding="utf-8").count("<h2>") == 6
    assert result.table("drt")["measurement_id"].n_unique() == 4


def test_a_damaged_file_does_not_stop_the_others(cli, tmp_path):
    (lot := tmp_path / "lot").mkdir()
    measured(two_arc()).to_frame().write_csv(lot / "cell1.csv")
    (lot / "cell2.csv").write_text("frequency_hz,z_real_ohm,z_imag_ohm\n")
    result = cli("fit", f"input={lot}")
    assert (result.status, result.table("fits").height) == (1, 1)
    assert "cell2.csv" in result.stderr


def test_a_window_without_points_is_a_reason(cli, table):
    result = cli("fit", f"input={table}", "fit.min_hz=1e6", "circuit=auto")
    assert result.table("fits")["reason"].str.contains("fit.min_hz").all()


@pytest.mark.parametrize(
    "words", [["circuit=R0-p(R1"], ["fit.min_hz=9", "fit.max_hz=1"], ["circuit.fixed.r=1"]]
)
def test_bad_settings_stop_before_any_output(cli, table, words):
    result = cli("fit", f"input={table}", *words)
    assert result.status == 2
    assert not result.out.exists()
