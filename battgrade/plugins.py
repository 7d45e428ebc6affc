"""All that a user's own estimator or driver needs. These names are public, and docs/plugins.md describes them."""

from battgrade.bench.channel import Abilities, Channel, DeviceLimits, Sample, Waveform
from battgrade.cycling.model.cell_model import CellModel
from battgrade.errors import BenchFault, Trip
from battgrade.estimators.soc.tracking import SocEstimator
from battgrade.grading.soh import ModuleData, SohEstimate, SohEstimator
from battgrade.records import ModuleType, Spectrum, Trace

__all__ = [
    "Abilities",
    "BenchFault",
    "CellModel",
    "Channel",
    "DeviceLimits",
    "ModuleData",
    "ModuleType",
    "Sample",
    "SocEstimator",
    "SohEstimate",
    "SohEstimator",
    "Spectrum",
    "Trace",
    "Trip",
    "Waveform",
]
