import json
from dataclasses import replace

import numpy as np
import pytest
from cycler_logs import CELL, Cycler, save
from hypothesis import given
from hypothesis import strategies as st

from battgrade.cycling.analysis import analyse
from battgrade.cycling.log import Log
from battgrade.cycling.model.cell_model import build_model
from battgrade.estimators.soc.tracking import SocSettings, track
from battgrade.records import Trace

MODULE = ("module.rated_ah=10", "module.v_min=3", "module.v_max=4.2")


@pytest.fixture(scope="module")
def cycle():
    return Cycler(soc=40).rest(60).charge().rest(600).run(-2, until_v=3.0, period_s=20).rest(600).trace()


@pytest.fixture(scope="module")
def model(cycle):
    return build_model([cycle], CELL)


@pytest.fixture
def model_file(model, tmp_path):
    model.save(tmp_path / "model.yaml")
    return tmp_path / "model.yaml"


def test_analyze_then_track(cli, tmp_path, cycle, open_page):
    save(cycle, tmp_path / "cell" / "a & b" / "cycle.csv")
    save(Cycler().hppc().trace(), tmp_path / "cell" / "hppc.csv")
    (tmp_path / "cell" / "notes.txt").write_text("Tested on bench two.\n")
    analysed = cli("analyze", f"input={tmp_path / 'cell'}", *MODULE)
    assert analysed.status == 0 and "notes.txt" in analysed.stdout
    assert analysed.table("discharges").filter("complete")["file"].to_list() == ["a & b/cycle.csv"]
    assert len(analysed.table("pulses")) == 18
    drive = Cycler(soc=80).drive(1500)
    log = save(drive.trace(noise_v=0.001), tmp_path / "drive.csv")
    tracked = cli("track", f"input={log}", f"model={analysed.out}", "initial_soc_pct=50")
    assert tracked.status == 0
    assert tracked.table("soc")["soc_pct"][-1] == pytest.approx(drive.true_soc[-1], abs=1)
    for path in (analysed.out / "analysis.html", tracked.out / "soc.html"):
        with open_page(path) as page:
            page.wait_for_selector(".figure .scatterlayer path")


@pytest.mark.parametrize("method", ["coulomb", "ocv", "ekf", "ekf_continuous", "ekf_rls"])
def test_each_preset_gives_a_row_per_sample(cli, tmp_path, cycle, model_file, method):
    log = save(cycle, tmp_path / "log.csv")
    result = cli("track", f"input={log}", f"model={model_file}", f"estimator/soc={method}")
    soc = result.table("soc")
    assert f"SOC by {method}:" in result.stdout
    assert len(soc) == len(cycle) and not sum(soc.null_count().row(0))
    assert soc["soc_pct"][-1] == pytest.approx(0, abs=3)


def test_track_names_what_is_wrong(cli, tmp_path, cycle, model_file):
    log = save(cycle, tmp_path / "log.csv")
    halved = save(replace(cycle, voltage_v=cycle.voltage_v / 2), tmp_path / "halved.csv")
    for words, cause in [
        ((f"input={log}", f"model={model_file}", "estimator/soc=impedance"), "needs a spectrum"),
        ((f"input={log}", f"model={tmp_path / 'none.yaml'}"), "none.yaml"),
        ((f"input={log}", f"model={log}"), "model.yaml"),
        ((f"input={tmp_path}", f"model={model_file}"), "is a folder"),
        ((f"input={halved}", f"model={model_file}"), "far outside"),
        ((f"input={log}", f"model={model_file}", "initial_soc_pct=101"), "initial_soc_pct"),
    ]:
        result = cli("track", *words)
        assert (result.status, result.out.exists()) == (2, False)
        assert cause in result.stderr


def test_a_bad_file_does_not_stop_the_others(cli, tmp_path, cycle):
    reversed_sign = save(replace(cycle, current_a=-cycle.current_a), tmp_path / "in" / "reversed.csv")
    alone = cli("analyze", f"input={reversed_sign}", *MODULE)
    assert alone.status == 2 and "current_sign" in alone.stderr
    save(cycle, tmp_path / "in" / "good.csv")
    result = cli("analyze", f"input={tmp_path / 'in'}", *MODULE)
    assert result.status == 1 and "reversed.csv" in result.stderr
    assert result.table("discharges")["file"].to_list() == ["good.csv"]


def test_a_rest_alone_says_so_and_leaves_no_stale_model(cli, tmp_path, cycle):
    first = cli("analyze", f"input={save(cycle, tmp_path / 'cycle.csv')}", *MODULE)
    assert (first.out / "model.yaml").exists()
    rest = save(Cycler(soc=50).rest(600).trace(), tmp_path / "rest.csv")
    result = cli("analyze", f"input={rest}", *MODULE, out=first.out)
    assert result.status == 0 and "No charge, discharge or pulse" in result.stdout
    assert result.table("discharges").is_empty() and "capacity_ah" in result.table("discharges").columns
    assert result.table("rests")["ocv_v"].to_list() == pytest.approx([3.72])
    assert not (result.out / "model.yaml").exists()


STRETCH = st.tuples(
    st.integers(1, 40),
    st.sampled_from([0.0, 0.1, 1.0, 60.0, 4000.0, -5.0]),
    st.sampled_from([0.0, 0.0, -10.0, -0.3, 5.0]),
    st.sampled_from([2.9, 3.0, 3.7, 4.2]),
    st.sampled_from([3.0, 3.7, 4.2]),
)


@pytest.mark.filterwarnings("error")
@given(st.lists(STRETCH, min_size=1, max_size=8))
def test_no_log_is_too_odd(model, stretches):
    parts = [np.array([[dt] * n, [amps] * n, np.linspace(v0, v1, n)]) for n, dt, amps, v0, v1 in stretches]
    intervals, current, voltage = np.hstack(parts)
    trace = Trace(np.cumsum(intervals), current, voltage)
    log = Log(trace, CELL)
    assert sum(step.rows.stop - step.rows.start for step in log.steps) == len(trace)
    assert (analyse([log]).tables["discharges"].filter("complete")["capacity_ah"] > 0).all()
    for method in ("coulomb", "ocv", "ekf_continuous", "ekf_rls"):
        assert np.isfinite(track(trace, model, SocSettings(method=method)).to_numpy()).all()


@pytest.mark.parametrize("name", ["leaf-cell", "leaf-module", "calce-cs2", "lgm50", "panasonic-18650pf"])
def test_real_logs_match_their_counters_and_pulse_counts(cli, data, name):
    expected = json.loads((data / "cycling" / name / "expected.json").read_text())
    ratings = {"rated_ah": "rated_capacity_ah", "v_min": "voltage_min_v", "v_max": "voltage_max_v"}
    module = [f"module.{key}={expected[source]}" for key, source in ratings.items()]
    result = cli("analyze", f"input={data / 'cycling' / name}", *module)
    complete, pulses = result.table("discharges").filter("complete"), result.table("pulses")
    for file, facts in expected["files"].items():
        capacities = [each["capacity_ah"] for each in facts.get("discharges", [])]
        assert complete.filter(file=file)["capacity_ah"].to_list() == pytest.approx(capacities, rel=0.001)
        assert len(pulses.filter(file=file)) == sum(facts.get("pulses", {}).values())
