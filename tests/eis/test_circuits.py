import numpy as np
import pytest
from eis_spectra import HZ, fit_one, measured, two_arc

from battgrade import presets
from battgrade.eis.circuit import Circuit, CircuitSettings
from battgrade.eis.network import impedance, linearise
from battgrade.errors import ConfigError
from battgrade.records import Spectrum

S = 2j * np.pi * HZ
U = np.sqrt(S * 4.0)


def parallel(a, b):
    return a * b / (a + b)


@pytest.mark.parametrize(
    ("topology", "z", "values"),
    [
        ("R0-p(R1,C1)", 10 + parallel(200, 1 / (S * 1e-5)), [10, 200, 1e-5]),
        ("R_0 - p(C_1, R_1 - W_1)", 1 + parallel(1 / (S * 1e-3), 3 + 2 / np.sqrt(S)), [1, 1e-3, 3, 2]),
        ("R0-p(R1-Wo1,C1)", 0.02 + parallel(0.01 + 0.03 / np.tanh(U) / U, 1 / S), [0.02, 0.01, 0.03, 4, 1]),
        ("L0-R0-Ws1", 1e-7 * S + 0.02 + 0.03 * np.tanh(U) / U, [1e-7, 0.02, 0.03, 4]),
        (
            "p(L1,R1)-R0-CPE1",
            parallel(1e-6 * S, 0.05) + 0.02 + 1 / (90 * S**0.6),
            [1e-6, 0.05, 0.02, 90, 0.6],
        ),
        (
            "R0-p(CPE1,R1-p(R2,CPE2))",
            5 + parallel(1 / (1e-5 * S**0.9), 80 + parallel(300, 1 / (2e-3 * S**0.7))),
            [5, 1e-5, 0.9, 80, 300, 2e-3, 0.7],
        ),
    ],
)
def test_any_circuit_string_is_recovered_without_starting_values(topology, z, values):
    row = fit_one(Spectrum(HZ, z), topology)
    names = Circuit.of(CircuitSettings.named(topology)).names
    assert [row[name] for name in names] == pytest.approx(values, rel=1e-5)
    assert row["valid"]


def test_derivatives_match_finite_differences():
    circuit = Circuit.of(CircuitSettings.named("p(L0,R0)-p(CPE1,R1-Wo1-p(C2,Ws2,R2))-W3-CPE4"))
    x = np.random.default_rng(0).uniform(0.3, 0.9, (1, len(circuit.names)))
    grid, z = np.log(2 * np.pi * HZ)[None], two_arc()[None]
    steps = 1e-6 * np.eye(x.shape[1])
    jacobian = (impedance(circuit.root, x + steps, grid) - impedance(circuit.root, x - steps, grid)) / 2e-6
    rows = np.vstack([jacobian, impedance(circuit.root, x, grid) - z]) / np.abs(z)
    assert linearise(circuit.root, x, grid, z, 1 / np.abs(z))[0] == pytest.approx(
        (rows @ rows.conj().T).real, rel=1e-5, abs=1e-5
    )


def test_fixed_values_and_bounds_hold():
    circuit = presets.load("circuit", "two_arc") | {
        "fixed": {"l_h": 3e-7},
        "bounds": {"r_s_ohm": [None, 0.0199]},
    }
    row = fit_one(measured(two_arc()), circuit)
    assert (row["l_h"], row["l_h_stderr"]) == (3e-7, None)
    assert row["r_s_ohm"] == pytest.approx(0.0199)
    assert not row["r_s_ohm_determined"]
    assert row["r_ct_ohm"] == pytest.approx(0.012, rel=0.05)


def test_a_circuit_with_nothing_free_is_evaluated():
    row = fit_one(Spectrum(HZ, np.full(len(HZ), 2 + 0j)), {"topology": "R0", "fixed": {"r0_ohm": 1}})
    assert row["residual_pct"] == pytest.approx(50)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "topology is missing"),
        ({"topology": "R0-p(R1,C1"}, "not closed"),
        ({"topology": "R0-"}, "it ends"),
        ({"topology": "R0 R1"}, "out of place"),
        ({"topology": "R0-X1"}, "'X1' is not an element"),
        ({"topology": "R0-p(R0,C1)"}, "R0 is there twice"),
        ({"topology": "p(" * 500}, "too long"),
        ({"topology": "R0", "parameters": {"R1": "r"}}, "R1 is not in the topology"),
        ({"topology": "CPE1", "parameters": {"CPE1": "q"}}, "needs 2 name"),
        ({"topology": "R0", "parameters": {"R0": "valid"}}, "cannot name a column"),
        ({"topology": "R0", "fixed": {"r": 1}}, "They are r0_ohm"),
        ({"topology": "CPE1", "fixed": {"cpe1_n": 1.2}}, "at most 1"),
        ({"topology": "R0", "bounds": {"r0_ohm": [2, 1]}}, "lowest below the highest"),
        ({"topology": "R0", "bounds": {"r0_ohm": [2, 3]}, "fixed": {"r0_ohm": 1}}, "outside its bounds"),
        ({"candidates": ["one_arc"], "fixed": {"l_h": 1}}, "goes with no"),
        ({"candidates": ["auto"]}, "candidates of their own"),
        ({"candidates": ["nothing"]}, "is not known"),
    ],
)
def test_a_bad_circuit_is_refused_in_words(values, message):
    with pytest.raises(ConfigError, match=message):
        CircuitSettings.parse(values, "circuit.")
