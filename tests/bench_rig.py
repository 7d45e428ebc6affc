"""What the fake DAQ and the mock SCPI instruments share: a module on a bench, a virtual clock and faults."""

import threading
import time
from dataclasses import dataclass

import numpy as np

from battgrade.bench.channel import Clock
from battgrade.records import Trace


class VirtualClock(Clock):
    """Time that passes only when someone sleeps. Each channel needs its own."""

    def __init__(self):
        self._now_s = 1000.0

    def now_s(self):
        return self._now_s

    def sleep(self, duration_s):
        self._now_s += max(duration_s, 0.0)


@dataclass
class Fault:
    kind: str
    after_calls: int
    at_s: float
    times: float
    when: object
    struck: int = 0


class Faults:
    """Faults that wait for their moment."""

    def __init__(self, kinds):
        self.kinds, self.planned = kinds, []

    def add(self, kind, *, after_calls=0, at_s=0.0, times=1, when=lambda: True):
        """Strike `times` calls (math.inf for all), once the clock is at `at_s`, `when()` is true and
        `after_calls` more calls have passed. The returned Fault counts what it has `struck`."""
        assert kind in self.kinds
        self.planned.append(Fault(kind, after_calls, at_s, times, when))
        return self.planned[-1]

    def strike(self, now_s, kinds):
        for fault in self.planned:
            if fault.kind not in kinds or fault.struck >= fault.times:
                continue
            if not fault.struck and (now_s < fault.at_s or not fault.when()):
                continue
            fault.after_calls -= 1
            if fault.after_calls < 0:
                fault.struck += 1
                return fault.kind
        return None


class Circuit:
    """R + L + arcs + Warburg, with a Battery's methods. Its periodic steady state is exact.

    Settling comes from the arcs' and the Warburg element's distributions of relaxation times.
    """

    TAU_S = np.logspace(-6, 5, 67)

    def __init__(self, r_ohm, l_h=0.0, arcs=(), sigma=0.0, ocv_v=0.0, series=1):
        self.r_ohm, self.l_h, self.arcs, self.sigma = r_ohm, l_h, arcs, sigma
        self.ocv_v, self.series = ocv_v, series
        self._lags_ohm = sigma / np.pi * np.sqrt(self.TAU_S) * np.log(self.TAU_S[1] / self.TAU_S[0])
        for r, q, n in arcs:
            weights = 1 / (np.cosh(n * np.log(self.TAU_S) - np.log(r * q)) + np.cos(n * np.pi))
            self._lags_ohm = self._lags_ohm + r * weights / weights.sum()
        self._filtered_a = np.zeros_like(self.TAU_S)
        self._cycle = None

    def impedance(self, frequency_hz):
        s = 2j * np.pi * np.asarray(frequency_hz)
        arcs = sum(1 / (q * s**n + 1 / r) for r, q, n in self.arcs)
        return self.r_ohm + s * self.l_h + arcs + self.sigma / np.sqrt(s)

    def hold(self, current_a, times_s):
        filtered = current_a + (self._filtered_a - current_a) * np.exp(-times_s[:, None] / self.TAU_S)
        self._filtered_a = filtered[-1]
        volts = current_a * self.r_ohm + filtered @ self._lags_ohm
        return self._trace(times_s, np.full(len(times_s), current_a), volts)

    def periodic(self, cycle_a, rate_hz, start, count):
        size = len(cycle_a)
        if self._cycle is None or self._cycle[0] is not cycle_a:
            tones, frequency_hz = np.fft.rfft(cycle_a), np.fft.rfftfreq(size, 1 / rate_hz)
            z_ohm = np.append(self.r_ohm + self._lags_ohm.sum(), self.impedance(frequency_hz[1:]))
            loud = np.flatnonzero(np.abs(tones) > 1e-3 * np.abs(tones).max())
            lags = tones[loud, None] / (1 + 2j * np.pi * frequency_hz[loud, None] * self.TAU_S)
            self._cycle = (
                cycle_a,
                np.fft.irfft(tones * z_ohm, size),
                loud,
                lags * (1 + (loud > 0))[:, None] / size,
            )
        _, steady_v, loud, lags = self._cycle
        before, after = (
            (np.exp(2j * np.pi * loud * n / size) @ lags).real for n in (start - 1, start + count - 1)
        )
        times_s, rows = np.arange(1, count + 1) / rate_hz, np.arange(start, start + count) % size
        knots_s = np.geomspace(times_s[0], times_s[-1], 200)
        fading = (self._filtered_a - before) * np.exp(-knots_s[:, None] / self.TAU_S)
        self._filtered_a = after + fading[-1]
        volts = steady_v[rows] + np.interp(times_s, knots_s, fading @ self._lags_ohm)
        return self._trace(times_s, cycle_a[rows], volts)

    def _trace(self, times_s, current_a, volts):
        voltage_v = self.ocv_v + volts
        cell_v = np.repeat(voltage_v[:, None] / self.series, self.series, axis=1)
        return Trace(times_s, current_a, voltage_v, np.full(len(times_s), 24.5), cell_v)


def paper_unit(name):
    """One of the four units in table IV of Lee, Farooq, Khan and Choi (2020), by its module preset."""
    l_h, r_s, r_ct, q, n, admittance, series = PAPER_UNITS[name]
    return Circuit(r_s, l_h, [(r_ct, q, n)], 1 / admittance, 3.7 * series, series)


PAPER_UNITS = {
    "paper_18650": (5.88e-7, 2.29e-2, 1.17e-2, 0.598, 0.709, 449.99, 1),
    "paper_4s7p": (7.78e-7, 2.08e-2, 6.28e-3, 0.984, 0.729, 820, 4),
    "paper_pouch": (1.62e-7, 1.08e-3, 1.95e-3, 56.22, 0.853, 2871, 1),
    "paper_4s1p": (4.38e-7, 6.55e-3, 6.59e-3, 14.159, 0.833, 800.02, 4),
}


class Rig:
    """One place on the bench, with a Battery or a Circuit on it. It keeps the truth about what happened."""

    def __init__(self, load, clock=None, log=None):
        self.load, self.clock, self._log = load, clock or Clock(), log
        self.currents_a = {}
        """By source. A waveform counts with its peak."""
        self.events = []
        """(time.time(), bench time, amperes) at each change of current. `log` is a file that gets them too."""
        self.lowest_cell_v, self.highest_cell_v = np.inf, -np.inf
        self.spoil = lambda trace: trace
        """A sensor fault: it changes what the instruments see, and not the truth."""
        self._lock = threading.RLock()
        self._now_s, self._waving = self.clock.now_s(), False
        self._last = load.hold(0.0, np.array([1e-9]))

    @property
    def current_a(self):
        return sum(self.currents_a.values())

    @property
    def is_on(self):
        return any(self.currents_a.values())

    def drive(self, source, current_a, *, at_s=None, waving=None):
        with self._lock:
            if self.currents_a.get(source, 0.0) == current_a and waving in (None, self._waving):
                return
            self.exact(np.array([self.clock.now_s() if at_s is None else at_s]))
            self.currents_a[source] = current_a
            self._waving = self._waving if waving is None else waving
            self.exact(np.array([self._now_s + 1e-7]))
            self.events.append((time.time(), self._now_s, self.current_a))
            if self._log is not None:
                with self._log.open("a") as handle:
                    print(*self.events[-1], file=handle)

    def exact(self, times_s):
        """The module at these times. The past, and a waveform that another input follows, read as the latest."""
        with self._lock:
            if self._waving or times_s[-1] <= self._now_s:
                return self._last[np.zeros(len(times_s), dtype=int)]
            return self._keep(self.load.hold(self.current_a, np.maximum(times_s - self._now_s, 1e-9)))

    def wave(self, cycle_a, rate_hz, start, count):
        with self._lock:
            return self._keep(self.load.periodic(cycle_a, rate_hz, start, count))

    def _keep(self, trace):
        self._now_s, self._last = self._now_s + trace.time_s[-1], trace[[-1]]
        self.lowest_cell_v = min(self.lowest_cell_v, trace.cell_v.min())
        self.highest_cell_v = max(self.highest_cell_v, trace.cell_v.max())
        return trace


def poll_in_background(poll):
    """Call `poll` every 20 ms, as a device's own electronics would, until the returned Event is set."""
    done = threading.Event()

    def loop():
        while not done.wait(0.02):
            poll()

    threading.Thread(target=loop, daemon=True).start()
    return done
