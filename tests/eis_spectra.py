"""Spectra for the impedance tests, from formulas that share no code with the engine."""

import numpy as np

from battgrade.eis.circuit import CircuitSettings
from battgrade.eis.engine import FitSettings, fit_spectra
from battgrade.records import Spectrum

HZ = np.logspace(4, -2, 49)
CELL = {
    "l_h": 3e-7,
    "r_s_ohm": 0.02,
    "r_sei_ohm": 0.005,
    "q_sei": 0.6,
    "n_sei": 0.85,
    "r_ct_ohm": 0.012,
    "q_dl": 12.0,
    "n_dl": 0.8,
    "sigma_w": 0.003,
}


def two_arc(hz=HZ, **changes):
    p, s = CELL | changes, 2j * np.pi * hz
    film = p["r_sei_ohm"] / (1 + p["r_sei_ohm"] * p["q_sei"] * s ** p["n_sei"])
    transfer = p["r_ct_ohm"] / (1 + p["r_ct_ohm"] * p["q_dl"] * s ** p["n_dl"])
    return s * p["l_h"] + p["r_s_ohm"] + film + transfer + p["sigma_w"] / np.sqrt(s)


def measured(z, seed=0, hz=HZ, noise=0.002):
    real, imag = np.random.default_rng(seed).normal(size=(2, len(z)))
    return Spectrum(hz, z + noise * np.abs(z) * (real + 1j * imag))


def fit(spectra, circuit="two_arc", **settings):
    circuit = CircuitSettings.named(circuit) if isinstance(circuit, str) else CircuitSettings.parse(circuit)
    return fit_spectra({str(k): s for k, s in enumerate(spectra)}, circuit, FitSettings(**settings))


def fit_one(spectrum, circuit="two_arc", **settings):
    return fit([spectrum], circuit, **settings).fits.row(0, named=True)
