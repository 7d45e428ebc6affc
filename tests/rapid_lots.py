"""Synthetic reference sets, whose impedance and pulses follow SOH loosely."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

from battgrade import presets
from battgrade.estimators.soh.calibration import calibrate
from battgrade.grading.table import GradeTable
from battgrade.readers.reference import ReferenceSet
from battgrade.records import ModuleType, Spectrum, Trace

TABLE = GradeTable.parse(presets.load("grading", "default"))
MODULE = ModuleType(rated_ah=30, v_min=2.8, v_max=4.2)
HERTZ = np.geomspace(1000, 0.1, 25)


def randles(r_s, r_ct, c_dl, sigma, hertz=HERTZ, r_sei=0.0):
    s = 2j * np.pi * hertz
    film = r_sei / (1 + (s * 1e-3) ** 0.85)
    return Spectrum(hertz, r_s + film + r_ct / (1 + s * r_ct * c_dl) + sigma / np.sqrt(s))


def lot(modules, seed=0, rows=1, spectra=True, looseness=1.5):
    rng, table, sweeps = np.random.default_rng(seed), [], {}
    for module in range(modules):
        soh = rng.uniform(55, 95)
        wear = np.exp((80 - soh + rng.normal(0, looseness)) / 50)
        for row in range(rows):
            soc, name = rng.uniform(20, 50), f"{module:03d}-{row}"
            ocv, r_ct = 3.45 + soc / 200, 2e-3 * wear * (1.3 - soc / 100)
            drops = 30 * (1e-3 * wear**0.5 + r_ct * np.array([0.3, 1.0])) + rng.normal(0, 2e-4, 2)
            table.append((name, f"{module:03d}", soh, 25.0, ocv, *(ocv - drops)))
            clean = randles(1e-3 * wear**0.5, r_ct, 20, 4e-4)
            sweeps[name] = Spectrum(HERTZ, clean.z_ohm * (1 + rng.normal(0, 1e-3, (25, 2)) @ [1, 1j]))
    names = ["measurement_id", "module_id", "soh_pct", "temperature_c", "ocv_v", "x_early_v", "x_late_v"]
    return ReferenceSet(pl.DataFrame(table, names, orient="row"), sweeps if spectra else {})


def changed(reference, *columns, **named):
    return replace(reference, measurements=reference.measurements.with_columns(*columns, **named))


def with_soc(reference):
    return changed(reference, soc_pct=(pl.col("ocv_v") - 3.45) * 200)


@cache
def calibration():
    return calibrate(
        replace(lot(60), module=MODULE, protocol={"pulses": [{"c_rate": -1}], "rest": {"s": 30}})
    )


def charge(soh_pct, rng, start_soc=None, seconds=1800.0, current_a=30.0, period_s=10.0):
    """A minute of rest, then a steady current on a bent OCV curve, up to 4.2 V."""
    time_s = np.arange(0, 60 + seconds + period_s / 2, period_s)
    amperes = np.where(time_s > 60, current_a, 0.0)
    seeming_ah = 0.3 * (soh_pct + rng.normal(0, 0.7))
    soc = (start_soc or rng.uniform(0.2, 0.4)) + np.cumsum(amperes) * period_s / 3600 / seeming_ah
    volts = 3.45 + 0.4 * soc + 0.3 * soc**2 + amperes * rng.uniform(1.5e-3, 2e-3)
    volts += rng.normal(0, 1e-3, len(volts))
    return Trace(time_s, amperes, volts)[: int(np.argmax(np.append(volts, 9) >= 4.2)) + 1]


def curves(modules, seed=0):
    """A set that has nothing but traces."""
    rng = np.random.default_rng(seed)
    names, soh = [f"{module:03d}" for module in range(modules)], rng.uniform(55, 95, modules)
    table = pl.DataFrame({"measurement_id": names, "module_id": names, "soh_pct": soh})
    return ReferenceSet(
        table, traces={name: charge(each, rng) for name, each in zip(names, soh, strict=True)}
    )
