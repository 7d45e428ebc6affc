import numpy as np
import polars as pl
import pytest

from battgrade.cycling.correction import to_reference
from battgrade.presets import load
from battgrade.records import ModuleType

MODULE = ("module.rated_ah=2", "module.v_min=3.0", "module.v_max=4.2")


def factors(c_rate, temperature_c, cycle):
    return 1 + 0.04 * (c_rate - 1), 1 + 0.004 * (25 - temperature_c), 1 + 2e-4 * (cycle - 1)


def discharge(c_rate=1.0, temperature_c=25, cycle=1):
    """A rest and a discharge that follow the published model."""
    sod = np.linspace(0, 1.05, 2000)[1:]
    shift_v = -0.04 * c_rate + 0.002 * (temperature_c - 25) - 5e-5 * cycle
    voltage = 4.18 - 0.6 * sod - 0.6 * sod**16 + shift_v
    time = 3600 * sod / c_rate / np.prod(factors(c_rate, temperature_c, cycle))
    load = pl.DataFrame({"time_s": 20 + time, "current_a": -2.0 * c_rate, "voltage_v": voltage})
    rest = pl.DataFrame({"time_s": [0.0, 10, 20], "current_a": 0.0, "voltage_v": 4.18})
    return pl.concat([rest, load.filter(pl.col("voltage_v") >= 2.999)])


def charge(c_rate):
    """Constant current up to 4.2 V, then a hold."""
    soc = np.linspace(0, 1, 1000)[1:]
    open_v = 3.5 + 0.69 * soc - 0.3 * np.exp(-30 * soc)
    current = np.minimum(2.0 * c_rate, (4.2 - open_v) / 0.05)
    time = np.cumsum(3600 * 2 * soc[0] / current)
    return pl.DataFrame({"time_s": time, "current_a": current, "voltage_v": open_v + 0.05 * current})


@pytest.fixture
def curves(cli, tmp_path):
    """Run `curves` on rows of (role, C-rate, °C, cycle), with the log last if it is not the usual one."""

    def run(rows, *keys):
        lines = ["file,temperature_c,cycle,role"]
        for index, (role, c_rate, temperature_c, cycle, *log) in enumerate(rows):
            (log[0] if log else discharge(c_rate, temperature_c, cycle)).write_csv(tmp_path / f"{index}.csv")
            lines.append(f"{index}.csv,{temperature_c},{cycle},{role}")
        (tmp_path / "list.csv").write_text("\n".join(lines))
        return cli("curves", f"input={tmp_path / 'list.csv'}", *MODULE, *keys)

    return run


STAR = [("fit", *at) for at in [(1, 25, 1), (0.2, 25, 1), (2, 25, 1), (1, 0, 1), (1, 25, 500)]]


def test_the_published_method_recovers_its_own_factors(curves):
    result = curves([*STAR, ("check", 1.5, 10, 200)], "curves.method=published")
    table = result.table("curves")
    assert result.status == 0 and table["mean_error_pct"].max() < 0.1
    for row, (_, *at) in zip(table.to_dicts(), [*STAR, ("check", 1.5, 10, 200)], strict=True):
        assert (row["alpha"], row["beta"], row["gamma"]) == pytest.approx(factors(*at), abs=0.004)


def test_a_curve_between_the_fitted_ones(curves, open_page):
    result = curves(
        [*STAR, ("check", 1.5, 10, 200)],
        "predict.c_rate=1.5",
        "predict.temperature_c=10",
        "predict.cycle=200",
    )
    row, samples = result.table("curves").row(-1, named=True), result.table("predicted").filter(file="5.csv")
    assert row["mean_error_pct"] < 0.2 and row["model_capacity_ah"] == pytest.approx(
        row["capacity_ah"], rel=0.005
    )
    error_pct = 100 * (samples["model_voltage_v"] / samples["voltage_v"] - 1).abs().mean()
    assert row["mean_error_pct"] == pytest.approx(error_pct)
    assert result.table("requested")["moved_ah"].max() == pytest.approx(row["model_capacity_ah"])
    with open_page(result.out / "curves.html") as page:
        page.wait_for_selector(".js-plotly-plot")


def test_a_check_curve_gives_the_model_only_its_condition(curves):
    honest = curves([*STAR, ("check", 1, 10, 1)]).table("curves")
    mislabelled = curves([*STAR, ("check", 1, 10, 1, discharge(1, 25, 1))]).table("curves")
    assert mislabelled["model_capacity_ah"].to_list() == pytest.approx(honest["model_capacity_ah"].to_list())
    assert mislabelled["mean_error_pct"][-1] > 1


@pytest.mark.parametrize("method", ["shaped", "published"])
def test_module_yaml_brings_capacities_together(curves, method):
    result = curves(STAR, f"curves.method={method}")
    module, table = ModuleType.parse(load("module", result.out / "module.yaml")), result.table("curves")
    for row in table[:4].to_dicts():
        capacity_ah, _ = to_reference(
            row["capacity_ah"], row["c_rate"], row["temperature_c"], module, 0.2, 25
        )
        assert capacity_ah == pytest.approx(table["capacity_ah"][1], rel=1e-4)


def test_tangled_conditions_give_no_factors(curves):
    result = curves([("fit", 1, 25, 1), ("fit", 2, 0, 1)])
    assert "cannot separate the effects of rate and temperature" in result.stdout
    assert not {"alpha", "beta"} & set(load("module", result.out / "module.yaml"))


def test_nothing_is_extrapolated(curves):
    result = curves([*STAR, ("check", 3, 25, 1)])
    assert result.status == 1 and "its rate, 3, lies outside the fitted 0.2 to 2" in result.stderr
    assert result.table("curves")["alpha"][-1] is None
    assert curves(STAR, "predict.temperature_c=45").status == 2


def test_charge_curves_leave_out_the_hold(curves):
    rows = [
        (role, c_rate, 25, 1, charge(c_rate)) for role, c_rate in [("fit", 0.5), ("fit", 4), ("check", 1)]
    ]
    result = curves(rows, "curves.direction=charge")
    table = result.table("curves")
    assert table["c_rate"].to_list() == [0.5, 4, 1] and table["alpha"][0] == 1
    assert table["mean_error_pct"].max() < 0.5
    assert "alpha" not in load("module", result.out / "module.yaml")


WAVY = pl.col("current_a") * (1 + 0.4 * (pl.col("time_s") / 50).sin())


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (("fit", 1, 25, 1, discharge()[:900]), "only a whole discharge can be fitted"),
        (("fit", 1, 25, 1, discharge().with_columns(WAVY)), "not at a constant current"),
        (("fit", 1, 25, 1, charge(1)), "holds no discharge"),
        (("fit", 1, 25, 1, pl.DataFrame({"note": ["hello"]})), ""),
        (("train", 1, 25, 1), "Write fit or check"),
        (("fit", 1, "", 1, discharge()), "temperature_c is empty"),
    ],
)
def test_one_bad_row_does_not_stop_the_others(curves, row, words):
    result = curves([*STAR[:2], row])
    assert result.status == 1 and "2.csv: " in result.stderr and words in result.stderr
    assert result.table("curves")["mean_error_pct"].is_null().to_list() == [False, False, True]


def test_nothing_to_fit(curves):
    result = curves([("check", 1, 25, 1)])
    assert result.status == 2 and "no usable curve has the role fit" in result.stderr


def test_a_real_temperature_left_out(cli, data, tmp_path):
    files = [str(data / f"cycling/lgm50/rate-0p5c-{degrees}degc.csv") for degrees in (0, 10, 25, 45)]
    listed = {"file": files, "temperature_c": [0, 10, 25, 45], "role": ["fit", "check", "fit", "fit"]}
    pl.DataFrame(listed).write_csv(tmp_path / "list.csv")
    keys = ("module.rated_ah=5", "module.v_min=2.5", "module.v_max=4.2")
    table = cli("curves", f"input={tmp_path / 'list.csv'}", *keys).table("curves")
    assert table["mean_error_pct"].max() < 1.5 and table["beta"].is_sorted(descending=True)
