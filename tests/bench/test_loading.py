"""A person at a real bench, played against a mock supply."""

import io
import threading

import pytest
from bench_rig import Circuit
from fake_bench import FakeBench

from battgrade.bench import loading
from battgrade.bench.simulator.lot import make_battery
from battgrade.flows.terminal import TerminalOperator
from battgrade.records import ModuleType
from battgrade.store.modules import ModuleFolder

MODULE = ModuleType(rated_ah=32, v_min=3, v_max=4.2)
SHORT = ["module=paper_pouch", "protocol=short"]
NOTHING = Circuit(0.0)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "_POLL_S", 0.005)
    with FakeBench(
        "scpi", MODULE, [make_battery(MODULE, soc_pct=soc) for soc in (20, 80)], daq=False
    ) as fake:
        fake.words = [*SHORT, f"instrument={fake.write(tmp_path / 'bench.yaml')}"]
        yield fake


def manifest(tmp_path, text):
    (tmp_path / "lot.csv").write_text(text)
    return f"batch.manifest={tmp_path / 'lot.csv'}"


def on_messages(monkeypatch, reactions):
    """Act on the first message that holds each key, and return the list of all messages."""
    told = []

    def tell(operator, text):
        told.append(text)
        for key in [key for key in reactions if key in text]:
            reactions.pop(key)()

    monkeypatch.setattr(TerminalOperator, "tell", tell)
    return told


def test_the_next_module_is_tested_only_after_the_swap(cli, bench, tmp_path, monkeypatch):
    rig = bench.rigs["1"]

    def put(load):
        return lambda: setattr(rig, "load", load)

    def take_off_later():
        threading.Timer(1.0, put(NOTHING)).start()

    reversed_module, right = Circuit(0.01, ocv_v=-3.7), make_battery(MODULE, soc_pct=55)
    reactions = {"take A off": take_off_later, "no module": put(reversed_module), "reversed": put(right)}
    on_messages(monkeypatch, reactions)
    result = cli(*bench.words, manifest(tmp_path, "module_id,channel\nA,1\nB,1\nC,2\n"), out=tmp_path / "run")
    assert result.status == 0 and not reactions
    assert result.table("modules")["arrival_ocv_v"].to_list() == pytest.approx([3.56, 3.78, 3.99], abs=0.02)
    assert result.stdout.index("C done") < result.stdout.index("B, intake")


def test_a_module_left_on_is_never_taken_for_the_next_even_after_a_resume(cli, bench, tmp_path):
    words = [*bench.words, manifest(tmp_path, "module_id,channel\nA,1\nB,1\n"), "batch.swap_wait_h=0.0003"]
    for _ in range(2):
        result = cli(*words, out=tmp_path / "run")
        assert (
            result.status == 1 and "take A off" in result.stdout and "not connected in time" in result.stdout
        )
        assert not ModuleFolder(result.out, "B").exists()


def test_ids_are_scanned_for_each_free_channel(cli, bench, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("007\n007\n../<b>\n"))
    result = cli(*bench.words)
    modules = result.table("modules")
    assert result.status == 0 and modules["module_id"].to_list() == ["007", "../<b>"]
    assert (
        sorted(modules["channel"]) == ["1", "2"]
        and "007 is already tested, or on another channel" in result.stdout
    )
    assert len(list(result.out.glob("raw/*/record.json"))) == 2


def test_a_bad_contact_is_an_error_and_gets_no_current(cli, bench, tmp_path):
    bench.rigs["1"].load = Circuit(0.01, ocv_v=-3.7)
    result = cli(*bench.words, manifest(tmp_path, "module_id,channel\nA,1\nB,2\n"))
    modules = result.table("modules")
    assert modules["status"].to_list() == ["error", "needs_test"] and "reversed" in modules["reason"][0]
    assert not bench.rigs["1"].events and bench.rigs["2"].events


def test_a_channel_that_the_bench_lacks_is_refused(cli, bench, tmp_path):
    result = cli(*bench.words, manifest(tmp_path, "module_id,channel\nA,7\n"))
    assert result.status == 2 and "A is on channel 7" in result.stderr
