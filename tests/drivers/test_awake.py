"""Keeping the computer awake, with stand-ins for the system's own programs."""

import ctypes
import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from battgrade.bench.safety.awake import kept_awake

posix = pytest.mark.skipif(os.name == "nt", reason="the stand-ins are shell scripts")
GRANTS = 'echo $$ > "$0.pid"; exec cat'


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Put a script in place of both systems' programs. Returns a way to get the process that it became."""

    def install(script):
        for name in ("systemd-inhibit", "caffeinate"):
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        return lambda: psutil.Process(int(next(tmp_path.glob("*.pid")).read_text()))

    return install


@posix
@pytest.mark.parametrize("platform", ["linux", "darwin"])
def test_sleep_is_held_off_for_the_block_even_where_the_lid_switch_is_refused(system, monkeypatch, platform):
    holder = system(f'case "$*" in *lid*) echo Access denied; exit 1;; esac; {GRANTS}')
    monkeypatch.setattr(sys, "platform", platform)
    with kept_awake() as warning:
        process = holder()
        assert warning is None and process.is_running()
    assert not process.is_running()


@posix
def test_the_request_does_not_outlive_a_killed_run(system):
    holder = system(GRANTS)
    code = "from battgrade.bench.safety.awake import kept_awake\nwith kept_awake() as w: print(w, flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.stdout.readline().strip() == b"None"
        process = holder()
        run.kill()
    assert not psutil.wait_procs([process], timeout=3)[1] or process.status() == psutil.STATUS_ZOMBIE


@posix
@pytest.mark.parametrize(
    ("script", "words"), [("echo Access denied >&2; exit 1", "Access denied"), ("exec sleep 60", "no answer")]
)
def test_a_refusal_or_silence_is_a_warning(system, monkeypatch, script, words):
    system(script)
    monkeypatch.setattr("battgrade.bench.safety.awake._ANSWER_S", 0.2 if "sleep" in script else 30)
    with kept_awake() as warning:
        assert words in warning and "Turn sleep off" in warning


def test_windows_is_asked_and_released(monkeypatch):
    flags = []
    kernel = SimpleNamespace(SetThreadExecutionState=lambda value: flags.append(value.value) or 1)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(OSError, match="the block's own"), kept_awake() as warning:
        assert warning is None and flags == [0x80000001]
        raise OSError("the block's own")
    assert flags == [0x80000001, 0x80000000]
