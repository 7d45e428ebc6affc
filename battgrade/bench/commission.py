"""The self-test of one channel: with nothing known on it, with a known resistor, or with a module."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from battgrade.bench.channel import Channel, DeviceLimits, Waveform
from battgrade.bench.correction import smoothed
from battgrade.bench.excitation import ExcitationSettings, largest_amplitude_a
from battgrade.bench.guard import Guard, Trip
from battgrade.bench.interlocks import contact_problem
from battgrade.bench.limits import Limits
from battgrade.bench.lockin import lock_in
from battgrade.bench.simulator.battery import TAU_S, Battery, Physics
from battgrade.bench.sweep import Play, Sweep, measure_spectrum
from battgrade.errors import BenchFault
from battgrade.records import ModuleType, Spectrum, Trace

_NO_MODULE = DeviceLimits(v_min=0.0, v_max=5.0, current_a=1.0)
_ZERO_S = 2.0
_LIVE_V = 0.3  # more than this is no resistor
_OFFSET_V = 0.005
_GENTLE_C = 0.1
_TONE_HZ, _TONE_SAMPLES, _TONE_CYCLES = 7.0, 40, 8
_SOURCE_TOLERANCE = 0.1
_GAIN_TOLERANCE, _PHASE_TOLERANCE_DEG = 0.1, 20.0  # beyond these it is a fault, and not for a table to hide


@dataclass(frozen=True)
class Finding:
    channel: str
    connected: str
    check: str
    result: Literal["pass", "fail", "skipped"]
    detail: str


@dataclass
class SelfTest:
    """Each test adds to `findings`, and leaves the channel off and closed."""

    channel: Channel
    findings: list[Finding] = field(default_factory=list)
    factors: Spectrum | None = None
    """The true impedance over the measured one, if the resistor's sweep was sound."""
    _connected: str = ""

    def require_playable(self, excitation: ExcitationSettings) -> None:
        """Raise a ConfigError if the channel has a source that cannot play the resistor's sweep."""
        if self.channel.abilities.max_ac_current_a > 0:
            largest_amplitude_a(excitation, self._stand_in(), self.channel.abilities)

    def without_current(self) -> None:
        """Safe whatever is connected."""
        self._attempt("anything", self._idle)
        self._note(
            "polarity", None, "give module=... with a module connected, or resistor_ohm=... with a resistor"
        )

    def with_resistor(self, ohm: float, henry: float, excitation: ExcitationSettings) -> None:
        self._attempt("resistor", lambda: self._resistor(ohm, henry, excitation))

    def with_module(self, module: ModuleType, limits: Limits) -> None:
        self._attempt("module", lambda: self._module(Guard(self.channel, module, limits)))

    def _attempt(self, connected: str, test: Callable[[], None]) -> None:
        self._connected = connected
        try:
            test()
        except Trip as trip:
            self._note("interlocks", False, str(trip))
        except BenchFault as fault:
            self._note("instrument", False, str(fault))

    def _note(self, check: str, passed: bool | np.bool_ | None, detail: str, remedy: str = "") -> bool:
        result: Literal["pass", "fail", "skipped"] = (
            "skipped" if passed is None else "pass" if passed else "fail"
        )
        detail += f". {remedy}" if result == "fail" and remedy else ""
        self.findings.append(Finding(self.channel.name, self._connected, check, result, detail))
        return bool(passed)

    def _zero(self) -> Trace:
        """Readings with the source off."""
        block_s, error_a = min(self.channel.abilities.block_s, 0.5), self.channel.abilities.current_error_a
        rest = Trace.concat([self.channel.read(block_s, 0.1) for _ in range(round(_ZERO_S / block_s))])
        self._note("connection", True, f"answers, and reads {rest.voltage_v.mean():z.4f} V")
        self._note(
            "current zero",
            np.abs(rest.current_a).max() <= error_a,
            f"{1000 * rest.current_a.mean():+.2f} mA with {1000 * rest.current_a.std():.2f} mA of noise, "
            f"where ±{1000 * error_a:.3g} mA is allowed",
            "If a meter shows no current, add reading / per_volt to the shunt's offset_v; else trim the source's",
        )
        return rest

    def _idle(self) -> None:
        with closing(self.channel):
            self.channel.open(_NO_MODULE)
            self._zero()

    def _resistor(self, ohm: float, henry: float, excitation: ExcitationSettings) -> None:
        abilities = self.channel.abilities
        with closing(self.channel):
            self.channel.open(_NO_MODULE)
            volts = float(self._zero().voltage_v.mean())
            if abs(volts) > _LIVE_V:
                self._note(
                    "voltage zero", False, f"{volts:.3f} V is no resistor", "Take the module off the channel"
                )
                return
            remedy = "Add reading / per_volt to the divider's offset_v"
            self._note("voltage zero", abs(volts) <= _OFFSET_V, f"{1000 * volts:+.2f} mV", remedy)
            if abilities.max_ac_current_a <= 0:
                self._note("correction", None, "the channel has no source for impedance")
            elif self._tone(
                self._play,
                min((abilities.max_ac_current_a - abs(excitation.offset_a)) / 2, 0.1 / ohm),
                excitation.offset_a,
            ):
                self._derive(
                    measure_spectrum(self._play, excitation, self._stand_in(), abilities), ohm, henry
                )

    def _stand_in(self) -> ModuleType:
        """A one-cell type whose 0.1C is all that the source can give."""
        return ModuleType(rated_ah=self.channel.abilities.max_ac_current_a / _GENTLE_C, v_min=1, v_max=2)

    def _play(self, waveform: Waveform) -> Iterator[Trace]:
        """A resistor would trip the guard's contact check. The source's own limit and this loop stand in for it."""
        blocks = self.channel.play(waveform)
        try:
            for block in blocks:
                if (peak_v := np.abs(block.voltage_v).max()) > 10 * _LIVE_V:
                    raise Trip(f"{peak_v:.1f} V is too much for the resistor given. Look for an open lead")
                yield block
        finally:
            getattr(blocks, "close", lambda: None)()

    def _derive(self, sweep: Sweep, ohm: float, henry: float) -> None:
        frequency_hz = sweep.spectrum.frequency_hz
        factors = (ohm + 2j * np.pi * frequency_hz * henry) / sweep.spectrum.z_ohm
        factors = smoothed(frequency_hz, factors, sweep.spectrum.extra["snr_db"])
        gain, phase_deg = np.abs(np.abs(factors) - 1).max(), np.abs(np.degrees(np.angle(factors))).max()
        detail = (
            "; ".join(sweep.notes)
            or f"the lowest signal-to-noise ratio is {sweep.spectrum.extra['snr_db'].min():.0f} dB"
        )
        sound = self._note("sweep", not sweep.poor, detail, "Use a larger resistor or shorter, twisted leads")
        plausible = self._note(
            "correction",
            gain <= _GAIN_TOLERANCE and phase_deg <= _PHASE_TOLERANCE_DEG,
            f"up to {100 * gain:.2f} % in gain and {phase_deg:.2f}° in phase",
            "That is too much to correct: check resistor_ohm, each per_volt, and the four-wire connection",
        )
        self.factors = Spectrum(frequency_hz, factors) if sound and plausible else None

    def _module(self, guard: Guard) -> None:
        module, abilities = guard.module, guard.abilities
        with guard.session():
            rest = self._zero()
            problem = contact_problem(rest, module)
            if not self._note("contact", problem is None, problem or _describe(rest)):
                return
            cell_v = rest.voltage_v / module.series if rest.cell_v is None else rest.cell_v
            if not module.cell_v_min * 1.02 < cell_v.min() <= cell_v.max() < module.cell_v_max * 0.995:
                self._note(
                    "polarity", False, "the module is at or past a voltage limit", "Use a part-charged one"
                )
                return
            gentle_a = _GENTLE_C * module.rated_ah
            if abilities.max_ac_current_a > 0:
                self._tone(guard.play, min(gentle_a, abilities.max_ac_current_a / 2), 0.0)
            if abilities.max_current_a > 0 and (abilities.watchdog or guard.limits.allow_no_watchdog):
                self._pulse(guard, -min(gentle_a, abilities.max_current_a))
            elif abilities.max_current_a > 0:
                self._note(
                    "power stage", None, "it has no watchdog, so it needs limits.allow_no_watchdog=true"
                )

    def _tone(self, play: Play, amplitude_a: float, offset_a: float) -> bool:
        """A slow sine, at which the source follows its input and any load is nearly a resistance."""
        sine = np.sin(2 * np.pi * np.arange(_TONE_SAMPLES) / _TONE_SAMPLES)
        waveform = Waveform(amplitude_a * sine + offset_a, _TONE_HZ * _TONE_SAMPLES, _TONE_CYCLES)
        tones = lock_in(Trace.concat(list(play(waveform)))[_TONE_SAMPLES:], _TONE_SAMPLES, (1,))
        followed = complex(tones.current_a[0] / (-1j * amplitude_a))
        return self._judge("source", abs(followed) * np.sign(followed.real), float(tones.z_ohm[0].real))

    def _pulse(self, guard: Guard, current_a: float) -> None:
        """A discharge of a second, which needs neither cell taps nor a temperature to be safe."""
        guard.begin_step(60)
        before = guard.read(0.5, 0.1)
        guard.set_current(current_a)
        during = [guard.read(0.5, 0.1) for _ in range(2)][-1]
        guard.set_current(0.0)
        step_a = float(during.current_a[-1] - before.current_a.mean())
        step_v = float(during.voltage_v[-1] - before.voltage_v.mean())
        self._judge("power stage", step_a / current_a, step_v / step_a if step_a else np.nan)

    def _judge(self, what: str, followed: float, ohm: float) -> bool:
        remedy = (
            "Its sign or the shunt's is reversed"
            if followed < -0.5
            else "Check the current leads, amps_per_volt and the shunt's per_volt"
        )
        detail = f"the current read is {100 * followed:.1f} % of the one set"
        return self._note(what, abs(followed - 1) <= _SOURCE_TOLERANCE, detail, remedy) and self._note(
            f"{what} polarity",
            ohm > 0,
            f"the voltage answers the current with {1000 * ohm:+.3g} mΩ",
            "The sense leads are swapped, or the current leads are",
        )


def simulated_resistor(ohm: float, henry: float, taps: int) -> Battery:
    """A resistor for a simulated channel: a battery with no voltage and no memory."""
    physics = Physics(
        capacity_ah=np.ones(taps),
        ocv_soc=np.array([0.0, 1.0]),
        ocv_v=np.zeros(2),
        ohmic_ohm=np.full(taps, ohm / taps),
        kinetic_ohm=np.zeros((taps, len(TAU_S))),
        lag_h=np.zeros(len(TAU_S)),
        inductance_h=henry,
        leak_a=np.zeros(taps),
        ambient_c=25.0,
        cooling_k_per_w=0.0,
    )
    return Battery(physics, np.full(taps, 0.5))


def _describe(rest: Trace) -> str:
    parts = [f"{rest.voltage_v.mean():.3f} V"]
    if rest.cell_v is not None:
        parts.append(
            f"cells from {rest.cell_v.mean(axis=0).min():.3f} to {rest.cell_v.mean(axis=0).max():.3f} V"
        )
    if rest.temperature_c is not None:
        parts.append(f"{rest.temperature_c.mean():.1f} °C")
    return ", ".join(parts)
