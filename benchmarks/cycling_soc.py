"""The SOC estimators on the Panasonic drive cycles, their speed, and the recovery of a simulated circuit."""

import sys
import time
from pathlib import Path

import numpy as np
import polars as pl

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from cycler_logs import CELL, NMC, Cycler
from cycling import DATA, PANASONIC, load, report

from battgrade.cycling.model.cell_model import CellModel, build_model
from battgrade.estimators.soc.tracking import SocSettings, track
from battgrade.readers.measurement import read
from battgrade.records import Trace

FOLDER = DATA / "cycling" / PANASONIC
BOTH_FORMS = ("ekf", "ekf_continuous")
METHODS = (*BOTH_FORMS, "ekf_rls", "ocv", "coulomb")


def score(model, drives, method, fraction):
    """RMSE and coverage from 10 minutes on, for each drive cycle started 20 points low and high."""
    rmse, covered = [], []
    for trace, truth in drives:
        first = int(fraction * len(trace))
        for offset in (-20, 20):
            soc = track(trace[first:], model, SocSettings(method=method), min(truth[first] + offset, 100))
            late = trace.time_s[first:] >= trace.time_s[first] + 600
            error = (soc["soc_pct"].to_numpy() - truth[first:])[late]
            rmse.append(np.sqrt(np.mean(error**2)))
            covered.append(np.mean(np.abs(error) <= 1.645 * soc["soc_std_pct"].to_numpy()[late]))
    text = f"{method}, from {fraction:.0%} in: RMSE {min(rmse):.2f} to {max(rmse):.2f} points"
    return max(rmse), f"{text}, {np.mean(covered):.0%} inside the 90 % interval"


def accuracy(model, drives):
    for method in METHODS:
        worst, text = score(model, drives, method, 0.3)
        if method in BOTH_FORMS:
            yield report(worst <= 2, f"{text}; target 2")
        else:
            print(f"       {text}")
    for fraction in (0.0, 0.5):
        print(f"       {score(model, drives, 'ekf', fraction)[1]}")


def matrix_filter(trace, model):
    """The textbook filter of two states in NumPy's matrices, as a baseline for speed."""
    x, p, (ohm, tau_s) = np.array([80.0, 0.0]), np.diag([400.0, 1e-4]), (0.03, 60.0)
    soc, ocv = np.array(model.ocv.soc_pct), np.array(model.ocv.voltage_v)
    slopes = np.gradient(ocv, soc)
    for dt, current, voltage in zip(
        np.diff(trace.time_s, prepend=0), trace.current_a, trace.voltage_v, strict=True
    ):
        f = np.diag([1.0, np.exp(-dt / tau_s)])
        x = f @ x + current * np.array([dt / (36 * model.capacity_ah), ohm * (1 - f[1, 1])])
        p, h = f @ p @ f.T + 1e-8 * np.eye(2), np.array([np.interp(x[0], soc, slopes), 1.0])
        gain = p @ h / (h @ p @ h + 1e-4)
        x, p = (
            x + gain * (voltage - np.interp(x[0], soc, ocv) - x[1] - ohm * current),
            p - np.outer(gain, h @ p),
        )


def cpu_s(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def speed(model, drive):
    rows = np.arange(1_000_000) % len(drive)
    trace = Trace(0.1 * np.arange(len(rows)), drive.current_a[rows], drive.voltage_v[rows])
    baseline_s = 20 * cpu_s(matrix_filter, trace[:50_000], model)
    for method in METHODS:
        seconds = cpu_s(track, trace, model, SocSettings(method=method), 80)
        text = f"{method}: a million samples in {seconds:.1f} s, {seconds / baseline_s:.2f} of a matrix filter's time"
        yield report(seconds < 10, f"{text}; target 10 s")


def recovery():
    """From a model whose R0 is 60 % high, R1 half and τ 75 % long, with 1 mV of noise."""
    circuit = {"soc_pct": [50], "r0_ohm": [0.008], "r1_ohm": [0.0015], "c1_f": [35 / 0.0015]}
    ocv = {"soc_pct": NMC[0], "voltage_v": NMC[1], "std_v": 0.008}
    model, errors = CellModel(module=CELL, capacity_ah=9, ocv=ocv, circuit=circuit), []
    for seed in range(10):
        cycler = Cycler(soc=90).drive(3000, seed, periods_s=(1.0,) if seed % 2 else (0.0, 0.1, 0.5, 1.0))
        soc = track(cycler.trace(noise_v=0.001), model, SocSettings(method="ekf_rls"), 70)
        errors.append(
            np.divide(soc.select("r0_ohm", "r1_ohm", "c1_f").row(-1), (0.005, 0.003, 20 / 0.003)) - 1
        )
    r0, r1, c1 = worst = 100 * np.abs(errors).max(axis=0)
    text = f"ekf_rls, worst of 10 simulated drives: R0 {r0:.1f} %, R1 {r1:.1f} %, C1 {c1:.1f} %"
    yield report(worst.max() <= 5, f"{text}; target 5 %")


def main():
    logs = [log for log, _ in load(PANASONIC)]
    print(f"Model from {', '.join(log.name for log in logs)}")
    model = build_model(logs, logs[0].module)
    drives = [
        (read(FOLDER / f"{name}.csv").trace, pl.read_csv(FOLDER / f"{name}.truth.csv")["soc_pct"].to_numpy())
        for name in ("us06-25degc", "mix1-25degc")
    ]
    return not all([*accuracy(model, drives), *recovery(), *speed(model, drives[1][0])])


if __name__ == "__main__":
    sys.exit(main())
