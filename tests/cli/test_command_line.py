import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from battgrade import presets
from battgrade.bench.protocol import Protocol
from battgrade.cli.main import main
from battgrade.cli.usage import COMMANDS
from battgrade.records import ModuleType

ROOT = Path(__file__).resolve().parents[2]
TYPE = ["module.rated_ah=2.5", "module.v_min=2", "module.v_max=3.6"]


def resolved(capsys, *words):
    assert main([*map(str, words), "--cfg", "job"]) == 0
    return list(yaml.safe_load_all(capsys.readouterr().out))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_is_listed_and_has_help(capsys, command):
    assert main(["--help"]) == 0 and f"  {command} " in capsys.readouterr().out
    assert main([command, "--help"]) == 0 and "keys:" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["bacth.size=3"], "Did you mean batch.size?"),
        (["instrument.chanels=3"], "Did you mean instrument.channels?"),
        (["protocol=stagd"], "Did you mean staged?"),
        (["grde"], "Did you mean grade?"),
        (["batch.size=many"], "batch.size='many'"),
        (["batch.size=1,2"], "Add -m"),
        (["module.v_min=20"], "module.v_min (20 V) must be below module.v_max"),
        (["input=nowhere", *TYPE], "no such file or folder"),
        (["input=empty", *TYPE], "empty"),
        (["input=empty"], "module.rated_ah, module.v_min, module.v_max"),
        (["instrument=files", *TYPE], "needs input="),
        (["instrument=scpi"], "module.rated_ah"),
        (["instrument.sample_period_s=2"], "does not apply"),
        (["estimator/soh=rapid"], "needs calibration="),
        (["calibration=empty"], "holds no calibration"),
        (["protocol.capacity.discharge_c=3.5"], "limits.max_c_rate"),
        (["module.series=1"], "Give module.series"),
        (["batch.retest=[M099]"], "M099"),
        (["--config-dir", "nowhere"], "no such folder"),
    ],
)
def test_a_mistake_gets_a_short_message_and_writes_nothing(cli, tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    result = cli(*words)
    assert result.status == 2 and said in result.stderr and len(result.stderr.splitlines()) <= 2
    assert not result.out.exists()


def test_a_mistake_and_a_dry_run_never_import_prefect(tmp_path):
    program = (
        "import sys; from battgrade.cli.main import main;"
        "print(main(['modul.v_min=1']), main(['dry_run=true']), 'prefect' in sys.modules)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert printed.endswith("2 0 False\n") and "Expected end" in printed and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["prüf,1 (alt)", "a=b ${c} [d]", "007", "배터리 it's"])
def test_paths_stay_text(capsys, tmp_path, name):
    (tmp_path / name).mkdir()
    for words in ([f"input={tmp_path / name}"], ["-m", f"input={tmp_path / name}"]):
        (config,) = resolved(capsys, *words, *TYPE, f"out={name}")
        assert (config["input"], config["out"]) == (str(tmp_path / name), name)


def test_a_sweep_takes_groups_lists_and_ranges(capsys):
    configs = resolved(capsys, "circuit=one_arc,two_arc", "-m", "seed=range(3)")
    assert [(each["circuit"]["name"], each["seed"]) for each in configs] == [
        (circuit, seed) for circuit in ("one_arc", "two_arc") for seed in range(3)
    ]


def test_the_users_configs_come_before_the_packaged_ones(capsys, tmp_path):
    (tmp_path / "module").mkdir()
    (tmp_path / "module/a123.yaml").write_text("name: mine\nrated_ah: 7\nv_min: 2\nv_max: 3.6\n")
    (tmp_path / "site.yaml").write_text("defaults: [grade, {module: a123}, _self_]\nseed: 9\n")
    assert resolved(capsys, "module=a123", "-cd", tmp_path)[0]["module"]["rated_ah"] == 7
    assert (
        resolved(capsys, f"module={tmp_path / 'module/a123.yaml'}", "module.series=1")[0]["module"]["name"]
        == "mine"
    )
    (site,) = resolved(capsys, "-cd", tmp_path, "-cn", "site", "protocol=staged", "circuit=one_arc")
    assert (site["seed"], site["module"]["name"], site["protocol"]["staged"]) == (9, "mine", True)


def test_a_failing_variant_does_not_end_a_sweep(cli, tmp_path):
    rows = "".join(f"M{n},{10 + n / 10},0.01\n" for n in range(8))
    (tmp_path / "stock.csv").write_text(f"module_id,capacity_ah,resistance_ohm\n{rows}")
    result = cli("bin", "-m", f"input={tmp_path / 'stock.csv'}", "pack.series=2,0,4")
    variants = json.loads((result.out / "sweep.json").read_text())["variants"]
    assert result.status == 1 and [each["status"] for each in variants] == [0, 2, 0]


def test_every_preset_is_valid():
    assert all(ModuleType.parse(presets.load("module", name)).rated_ah for name in presets.names("module"))
    assert all(
        Protocol.parse(presets.load("protocol", name)).name == name for name in presets.names("protocol")
    )


def test_every_subpackage_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        file.parent
        for top in ("battgrade", "conf", "flows", "tasks")
        for file in (ROOT / top).rglob("__init__.py")
    ]
    names = [".".join(folder.relative_to(ROOT).parts) for folder in folders]
    assert sorted(listed) == sorted(
        name if name.startswith("battgrade") else f"battgrade.{name}" for name in names
    )
