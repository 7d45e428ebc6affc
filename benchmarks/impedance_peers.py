"""The impedance engine beside impedance.py and pyimpspec, on one core: speed, and residuals on real spectra.

Needs `pip install -r benchmarks/requirements.txt`. The peers are timed on their fit alone, from good starting
values, and by their median. battgrade is timed on the whole `fit` command but for Python's imports.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl
import pyimpspec
from impedance.models.circuits import CustomCircuit
from impedance_cases import DATA, WIDE_HZ, Truth, random_spectra, real_spectra, residual_pct
from threadpoolctl import threadpool_limits

from battgrade.cli.main import main
from battgrade.eis.circuit import CircuitSettings
from battgrade.eis.engine import fit_spectra
from battgrade.records import Complexes, Spectrum

TWO_ARC = "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W0"
# With its own limit of 100,000, impedance.py spends minutes on an odd spectrum.
MOST_EVALUATIONS = 1000
# All take turns, since a shared machine's speed drifts.
ROUNDS = 5

Peer = Callable[[Spectrum, Truth], Complexes]


def impedance_py(spectrum: Spectrum, start: Truth) -> Complexes:
    guess = list((start | {"sigma_w": start["sigma_w"] / np.sqrt(2)}).values())
    circuit = CustomCircuit(TWO_ARC, initial_guess=guess)
    circuit.fit(spectrum.frequency_hz, spectrum.z_ohm, weight_by_modulus=True, maxfev=MOST_EVALUATIONS)
    return circuit.predict(spectrum.frequency_hz)


def pyimpspec_with(method: str) -> Peer:
    def fit(spectrum: Spectrum, start: Truth) -> Complexes:
        code = (
            "L{{L={:e}}}R{{R={:e}}}(R{{R={:e}}}Q{{Y={:e},n={:e}}})(R{{R={:e}}}Q{{Y={:e},n={:e}}})W{{Y={:e}}}"
        )
        circuit = pyimpspec.parse_cdc(code.format(*(start | {"sigma_w": 1 / start["sigma_w"]}).values()))
        data = pyimpspec.DataSet(spectrum.frequency_hz, spectrum.z_ohm)
        return pyimpspec.fit_circuit(circuit, data, method=method, weight="boukamp", num_procs=1).impedances

    return fit


def run_peer(peer: Peer, spectra: list[Spectrum], starts: list[Truth]) -> tuple[float, np.ndarray]:
    """The median CPU seconds of a fit, and each residual: infinite where the peer gave up."""
    seconds, residuals = [], []
    for spectrum, start in zip(spectra, starts, strict=True):
        began = time.process_time()
        try:
            residuals.append(residual_pct(spectrum.z_ohm, peer(spectrum, start)))
        except (RuntimeError, pyimpspec.exceptions.FittingError):
            residuals.append(np.inf)
        seconds.append(time.process_time() - began)
    return float(np.median(seconds)), np.array(residuals)


def run_command(table: Path, threads: int) -> tuple[float, float]:
    """CPU and wall seconds."""
    cpu, wall = time.process_time(), time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        status = main(["fit", f"input={table}", f"fit.threads={threads}", f"out={table.parent / 'out'}"])
    assert status == 0
    return time.process_time() - cpu, time.perf_counter() - wall


def speed(sample: int) -> None:
    spectra, truths = random_spectra(5000, WIDE_HZ, seed=2024)
    frames = [
        spectrum.to_frame().select(pl.lit(name).alias("measurement_id"), pl.all())
        for name, spectrum in spectra.items()
    ]
    rng = np.random.default_rng(1)
    starts = [
        {k: 0.8 if k.startswith("n_") else v * rng.uniform(0.7, 1.3) for k, v in t.items()}
        for t in truths[:sample]
    ]
    peers = [("impedance.py", impedance_py, 100)]
    peers += [(f"pyimpspec, {method}", pyimpspec_with(method), 20) for method in ("least_squares", "leastsq")]
    ours, gains, theirs = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "spectra.csv")
        frames[0].write_csv(table)
        run_command(table, threads=1)
        pl.concat(frames).write_csv(table)
        for _ in range(ROUNDS):
            (_, wall_on_two), (cpu, wall) = run_command(table, threads=2), run_command(table, threads=1)
            ours.append(cpu / len(spectra))
            gains.append(wall / wall_on_two)
            theirs.append([run_peer(peer, list(spectra.values())[:sample], starts) for _, peer, _ in peers])
    print(f"battgrade fit, 5,000 simulated spectra of 61 points: {1e3 * np.median(ours):.2f} ms each")
    print(f"  on two threads: {np.median(gains):.2f} times as fast by the clock")
    for (name, _, target), rounds in zip(peers, zip(*theirs, strict=True), strict=True):
        seconds, residuals = zip(*rounds, strict=True)
        ratios = np.array(seconds) / ours
        print(
            f"  {name}: {1e3 * np.median(seconds):.0f} ms, so {np.median(ratios):.0f} times "
            f"({ratios.min():.0f} to {ratios.max():.0f}; target {target}); "
            f"its median residual {np.median(residuals):.2f} %"
        )


def read_off(spectrum: Spectrum) -> Truth:
    """Starting values as an engineer would read them from the Nyquist plot."""
    z, omega = spectrum.z_ohm, 2 * np.pi * spectrum.frequency_hz
    r_s = z.real[z.imag < 0].min()
    arcs = z.real[np.abs(np.log(spectrum.frequency_hz / 0.3)).argmin()] - r_s
    return {
        "l_h": z.imag[omega.argmax()] / omega.max(),
        "r_s_ohm": r_s,
        "r_sei_ohm": arcs / 2,
        "q_sei": 1e-3**0.8 / (arcs / 2),
        "n_sei": 0.8,
        "r_ct_ohm": arcs / 2,
        "q_dl": 0.1**0.8 / (arcs / 2),
        "n_dl": 0.8,
        "sigma_w": -z.imag[omega.argmin()] * np.sqrt(2 * omega.min()),
    }


def real(name: str, every: int) -> None:
    spectra = dict(list(real_spectra(name).items())[::every])
    ours = fit_spectra(spectra, CircuitSettings.named("two_arc")).fits["residual_pct"].to_numpy()
    _, theirs = run_peer(impedance_py, list(spectra.values()), [read_off(s) for s in spectra.values()])
    both = np.isfinite(theirs)
    ratio = ours[both] / theirs[both]
    print(
        f"{name}, two_arc: impedance.py finishes on {both.sum()} of {len(both)} real spectra. Of those, ours is"
    )
    print(
        f"  no worse (within 0.1 %) on {np.mean(ratio <= 1.001):.1%} (target 98 %), "
        f"and over 5 % better on {np.mean(ratio < 0.95):.1%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sample", type=int, default=30, help="spectra on which the peers are timed; 0 skips timing"
    )
    parser.add_argument(
        "--every", type=int, default=1, help="compare on every n-th real spectrum; 0 skips them"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if arguments.sample:
            speed(arguments.sample)
        for reference in ("warwick-dib", "a123-lfp") if arguments.every and DATA.is_dir() else ():
            real(reference, arguments.every)
