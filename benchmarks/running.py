"""Running the command line from a benchmark."""

import socket
import subprocess
import sys
import time
from pathlib import Path

import polars as pl

import battgrade.tasks as _telemetry_off  # noqa: F401

BATTGRADE = [sys.executable, "-P", "-m", "battgrade.flows"]
DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
A123 = ["module.rated_ah=2.5", "module.v_min=2.0", "module.v_max=3.6", "instrument.sample_period_s=2"]


def battgrade(*words, out):
    """Run a command in a process of its own, and return its seconds. Any status but 0 is an error."""
    start = time.perf_counter()
    done = subprocess.run([*BATTGRADE, *map(str, words), f"out={out}"], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(
            f"battgrade {words} ended with {done.returncode}:\n{done.stdout[-1500:]}{done.stderr}"
        )
    return time.perf_counter() - start


def table(out, name):
    return pl.read_parquet(out / f"{name}.parquet")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=300, every_s=0.2):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("the awaited state did not come")
        time.sleep(every_s)
    return result
