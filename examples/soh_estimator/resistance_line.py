"""An estimator of SOH: a straight line in the resistance at one frequency.

battgrade grade protocol=short estimator/soh=examples/soh_estimator/resistance_line.yaml
"""

import numpy as np

from battgrade.plugins import ModuleData, SohEstimate


class ResistanceLine:
    def __init__(self, frequency_hz: float, new_ohm: float, pct_per_ohm: float, error_pct: float) -> None:
        self.frequency_hz, self.new_ohm = frequency_hz, new_ohm
        self.pct_per_ohm, self.error_pct = pct_per_ohm, error_pct

    def estimate(self, module: ModuleData) -> SohEstimate | None:
        spectrum = next(iter(module.spectra.values()), None)
        if spectrum is None:
            return None
        nearest = np.abs(np.log(spectrum.frequency_hz / self.frequency_hz)).argmin()
        soh_pct = 100 - self.pct_per_ohm * (spectrum.z_ohm[nearest].real - self.new_ohm)
        if soh_pct < 40:  # far outside the modules that the line was drawn through
            return None
        return SohEstimate(soh_pct, soh_pct - self.error_pct, soh_pct + self.error_pct)
