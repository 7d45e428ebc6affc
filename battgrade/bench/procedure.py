"""The measurements of one module. Each starts from a defined state, so each can be tried again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import datetime

import numpy as np

from battgrade.bench.journal import Journal
from battgrade.bench.loading.identity import count_doubt, manifest_doubt, resume_doubt
from battgrade.bench.protocol import CapacityTest, Protocol, PulseStep, RestStep
from battgrade.bench.runner import Runner
from battgrade.bench.safety.guard import Guard
from battgrade.bench.safety.lfp_check import PULSE_CEILING_V, may_be_lfp, require_not_lfp
from battgrade.bench.safety.probing import LEAST_OHM_AH
from battgrade.bench.sweep.excitation import ExcitationSettings
from battgrade.bench.sweep.measure import Sweep, measure_spectrum
from battgrade.errors import WrongModule
from battgrade.records import Spectrum, Trace
from battgrade.store.modules import Kind, Measurement

_BEFORE_PULSE = RestStep(duration_s=3)
_AFTER_A_BREAK = RestStep(duration_s=600)
_BEFORE_LEAVING = RestStep(duration_s=60)
_RUN_UP_SHARE = 0.1  # of the rating
_STORAGE_MARGIN_PCT = 1.0
_PRIOR_SOC_ERROR_PCT = 3.0


class Procedure:
    """One module on one channel. `on_point` follows each sweep as it grows, and `alone` is as in Runner."""

    def __init__(
        self,
        guard: Guard,
        journal: Journal,
        protocol: Protocol,
        on_point: Callable[[Spectrum], None] | None = None,
        alone: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self.guard, self.journal, self.protocol = guard, journal, protocol
        self.record, self.folder = journal.record, journal.folder
        self._state, self._on_point = self.record.state, on_point
        self._alone, self._identified = alone, False
        self._under_way: tuple[str, Runner] | None = None
        self._unsaved: list[Sweep] = []
        guard.new_module()
        self._position_ah: float | None = None
        self._full_at_ah: float | None = None
        """The runner's count at which the module is full."""
        self._is_resumed = bool(self.record.measurements)
        if self._state.unfinished_s:
            self._note_break("the run ended in the middle of a measurement")

    def intake(self) -> None:
        with self._measuring("intake", "intake") as (runner, _):
            runner.rest(RestStep(duration_s=self.protocol.intake_s))

    def short_test(self) -> None:
        test = self.protocol.short_test
        assert test is not None
        with self._measuring("short", "short") as (runner, measurement):
            runner.rest(_AFTER_A_BREAK if self.record.faults else _BEFORE_PULSE)
            self._characterise(runner, measurement, test.excitation, test.pulses)

    def capacity(self, cycle: int) -> None:
        test = self._capacity_test
        with self._measuring(f"capacity-{cycle}", "capacity") as (runner, _):
            runner.rest(_BEFORE_PULSE)
            run_up_ah = _RUN_UP_SHARE * self.guard.module.rated_ah
            self._check_chemistry(runner)
            if self._fill(runner) < run_up_ah and self.record.faults:
                # Topping up a module that rested full would put in more than the undisturbed test does.
                runner.run_current(-test.charge_c, charge_ah=2 * run_up_ah)
                runner.rest(_BEFORE_PULSE)
                self._fill(runner)
            runner.rest(test.rest)
            capacity_ah = runner.run_current(-test.discharge_c, test.tail_c)
            self._state.capacity_ah, self._position_ah = max(capacity_ah, self._state.capacity_ah or 0.0), 0.0

    def wants_another_cycle(self) -> bool:
        """The published repeat rule."""
        return (self._state.capacity_ah or 0.0) < self.guard.module.rated_ah

    def level(self, soc_pct: float) -> None:
        protocol, capacity_ah = self.protocol, self._state.capacity_ah
        assert capacity_ah is not None
        with self._measuring(f"soc-{soc_pct:g}", "level") as (runner, measurement):
            self._move_to(runner, soc_pct, capacity_ah)
            assert self._position_ah is not None
            measurement.soc_pct = 100 * self._position_ah / capacity_ah if capacity_ah else None
            moved_ah = runner.charge_ah
            runner.rest(protocol.rest)
            self._characterise(runner, measurement, protocol.excitation, protocol.pulses)
            self._position_ah += runner.charge_ah - moved_ah

    def needs_storage(self) -> bool:
        """Whether the module is outside the storage window, or may be."""
        window, soc_pct = self.protocol.storage_soc_pct, self._soc_pct()
        return window is not None and (soc_pct is None or soc_pct != self._storage_target_pct(soc_pct))

    def storage(self) -> None:
        soc_pct, decision = self._soc_pct(), self.record.decision
        capacity_ah = self._state.capacity_ah
        if capacity_ah is None:
            assert decision is not None and decision.soh_pct is not None
            capacity_ah = decision.soh_pct / 100 * self.guard.module.rated_ah
        with self._measuring("storage", "storage") as (runner, measurement):
            self._position_ah = None if soc_pct is None else soc_pct / 100 * capacity_ah
            self._move_to(runner, self._storage_target_pct(soc_pct or 0.0), capacity_ah)
            measurement.soc_pct = 100 * (self._position_ah or 0.0) / capacity_ah if capacity_ah else None
            runner.rest(_BEFORE_LEAVING)

    @property
    def _capacity_test(self) -> CapacityTest:
        assert self.protocol.capacity is not None
        return self.protocol.capacity

    def _soc_pct(self) -> float | None:
        """By counted charge, or else as the short test estimated it if nothing has moved it since."""
        state, decision = self._state, self.record.decision
        if state.position_ah is not None and state.capacity_ah:
            return 100 * state.position_ah / state.capacity_ah
        untouched = state.capacity_ah is None and not self.record.faults
        return decision.soc_pct if decision is not None and untouched else None

    def _storage_target_pct(self, soc_pct: float) -> float:
        assert self.protocol.storage_soc_pct is not None
        low, high = self.protocol.storage_soc_pct
        counted = self._state.capacity_ah is not None
        margin = min(_STORAGE_MARGIN_PCT if counted else _PRIOR_SOC_ERROR_PCT, (high - low) / 2)
        return min(max(soc_pct, low + margin), high - margin)

    def _move_to(self, runner: Runner, soc_pct: float, capacity_ah: float) -> None:
        """Go to a SOC by counting charge, from one end of the range if the count was lost."""
        test = self._capacity_test
        end_c = test.tail_c or min(test.discharge_c, test.charge_c)
        runner.rest(_BEFORE_PULSE)
        if self._position_ah is not None and soc_pct / 100 * capacity_ah > self._position_ah:
            self._position_ah += self._check_chemistry(runner)
        if soc_pct == 100 or (self._position_ah is None and soc_pct > 60):
            self._check_chemistry(runner)
            self._fill(runner)
            self._position_ah = capacity_ah
        elif self._position_ah is None:
            runner.run_current(-test.charge_c, end_c)
            self._confirm_count(runner, capacity_ah)
            self._position_ah = self._check_chemistry(runner)
        wanted_ah = soc_pct / 100 * capacity_ah - self._position_ah
        if wanted_ah > 0:
            self._position_ah += runner.run_current(test.charge_c, test.taper_c, wanted_ah)
        elif wanted_ah < 0:
            self._position_ah -= runner.run_current(-test.charge_c, end_c, -wanted_ah)

    def _fill(self, runner: Runner) -> float:
        passed_ah = runner.run_current(self._capacity_test.charge_c, self._capacity_test.taper_c)
        self._confirm_count(runner, 0.0)
        self._full_at_ah = runner.charge_ah
        return passed_ah

    def _confirm_count(self, runner: Runner, drawn_ah: float) -> None:
        """Modules of unlike charge can rest at one voltage. The first end that a resumed one reaches tells."""
        was_resumed, self._is_resumed = self._is_resumed, False
        if not was_resumed or self._full_at_ah is None:
            return
        if doubt := count_doubt(self._full_at_ah - runner.charge_ah, drawn_ah, self.guard.module):
            self.guard.trip(doubt)

    @property
    def _chemistry_is_open(self) -> bool:
        """A module that has had its capacity test has long shown what it is."""
        return (
            self.guard.limits.check_chemistry and not self._state.not_lfp and self._state.capacity_ah is None
        )

    def _check_chemistry(self, runner: Runner) -> float:
        """Before a module's first charge. Returns the charge that the check put in."""
        before_ah = runner.charge_ah
        if self._chemistry_is_open:
            require_not_lfp(runner, self.guard, self._capacity_test.charge_c)
            self._state.not_lfp = True
        return runner.charge_ah - before_ah

    def _characterise(
        self,
        runner: Runner,
        measurement: Measurement,
        excitation: ExcitationSettings | None,
        pulses: Sequence[PulseStep],
    ) -> None:
        """A sweep and pulses, as far as the channel and the module's voltage allow."""
        abilities = self.guard.abilities
        if excitation is not None and abilities.max_ac_current_a > 0:
            if runner.is_within_limits():
                self._sweep(runner, measurement, excitation)
            else:
                measurement.notes.append("No sweep, as the module rested outside its voltage limits.")
        unsure = self._chemistry_is_open and may_be_lfp(self.guard.module, runner.cell_v)
        with runner.below(PULSE_CEILING_V) if unsure else nullcontext():
            for pulse in pulses if abilities.max_current_a > 0 else ():
                if not runner.pulse(pulse):
                    measurement.notes.append(
                        f"A voltage limit left no room for the {pulse.c_rate:+g}C pulse."
                    )

    def _sweep(self, runner: Runner, measurement: Measurement, excitation: ExcitationSettings) -> None:
        guard, module = self.guard, self.guard.module
        sweep = measure_spectrum(guard.play, excitation, module, guard.abilities, self._on_point)
        self._unsaved.append(sweep)
        if np.median(sweep.spectrum.z_ohm.real) < module.series * LEAST_OHM_AH / module.rated_ah:
            guard.trip(
                "the voltage does not answer the sweep. Its sense leads may be dead, or on another module"
            )
        measurement.has_spectrum, measurement.doubt = True, "; ".join(sweep.notes) or None
        runner.rest(_BEFORE_PULSE)

    @contextmanager
    def _measuring(self, name: str, kind: Kind) -> Iterator[tuple[Runner, Measurement]]:
        """Record a measurement once it is whole. A broken one is kept apart, and never joined to another."""
        guard, state = self.guard, self._state
        measurement, start_s = Measurement(name=name, kind=kind), guard.channel.now_s()
        try:
            with guard.session():
                guard.on_block = lambda block, set_a: self._confirm_identity(block)
                runner = Runner(guard, self.protocol.sample_period_s, state.probe_ohm, self._alone)
                self._position_ah, state.position_ah = state.position_ah, None
                self._under_way, self._full_at_ah = (name, runner), state.drawn_ah
                self.journal.begin(start_s)
                state.unfinished_s = max(guard.channel.now_s() - start_s, 1e-3)
                self.journal.save()
                guard.on_block = lambda block, set_a: self._follow(runner, block, set_a)
                yield runner, measurement
        except Exception as error:
            with suppress(OSError):  # the error in hand says more
                self.keep_broken(str(error))
            raise
        self._under_way = None
        measurement.has_trace, measurement.finished = self._write(name, runner), datetime.now().astimezone()
        measurement.bench_s = guard.channel.now_s() - start_s
        state.position_ah, state.unfinished_s = self._position_ah, 0.0
        self.record.measurements.append(measurement)
        self.journal.save()

    def _follow(self, runner: Runner, block: Trace, set_a: float) -> None:
        self._state.probe_ohm = runner.probe_ohm
        self._state.drawn_ah = None if self._full_at_ah is None else self._full_at_ah - runner.charge_ah
        self.journal.follow(block, set_a)

    def _confirm_identity(self, block: Trace) -> None:
        """The first reading must fit the manifest, or after a resume the voltage at which the record left it."""
        if self._identified:
            return
        voltage_v = float(block.voltage_v[-1])
        if self.record.measurements:
            doubt = resume_doubt(self._state.expected_v, voltage_v)
        else:
            doubt = manifest_doubt(self.record.entry, voltage_v, self.guard.module)
        if doubt:
            raise WrongModule(doubt)
        self._identified = True

    def _write(self, name: str, runner: Runner) -> bool:
        """Once the source is off. Returns whether there was a trace."""
        sweeps, self._unsaved = self._unsaved, []
        for sweep in sweeps:
            self.folder.write(name, sweep.spectrum)
            if sweep.waveforms is not None:
                self.folder.write(f"{name}-waveforms", sweep.waveforms)
        if (trace := runner.trace()) is not None:
            self.folder.write(name, trace)
        return trace is not None

    def keep_broken(self, why: str) -> None:
        """Store what there is of the measurement under way. Another thread calls this if the driver hangs."""
        under_way, self._under_way = self._under_way, None
        if under_way is not None:
            name, runner = under_way
            self._note_break(f"{name}: {why}")
            self.journal.save()
            self._write(f"broken-{len(self.record.faults)}-{name}", runner)

    def _note_break(self, why: str) -> None:
        self.record.faults.append(why)
        self.record.lost_s += self._state.unfinished_s
        self._state.unfinished_s = 0.0
