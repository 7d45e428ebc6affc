"""The bench's part of a run: a thread for each channel, and the order of each module's measurements."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import partial

from battgrade.bench.guard import Guard, Trip
from battgrade.bench.journal import Journal
from battgrade.bench.loading import Loader, Operator, OperatorLoader, is_pending
from battgrade.bench.procedure import Procedure
from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.bench.simulator.channel import SimulatedChannel
from battgrade.bench.simulator.loader import SimulatedLoader
from battgrade.errors import BattgradeError, BenchFault, Stopped
from battgrade.flows.output import say, warn
from battgrade.flows.sources import Job
from battgrade.flows.stopping import Stop
from battgrade.flows.terminal import Board, TerminalOperator
from battgrade.grading.evidence import Evidence
from battgrade.grading.intake import Arrival, refusal
from battgrade.grading.staging import decide, needs_capacity
from battgrade.report.live import PAGE, LivePage
from battgrade.store.modules import ModuleFolder, ModuleRecord
from battgrade.tasks.measure import measure

_log = logging.getLogger(__name__)
_REAL_RETRY_DELAY_S = 5.0


class BenchRun:
    """`progress` gets the share of the lot that is finished."""

    def __init__(self, job: Job, stop: Stop, progress: Callable[[float], None]) -> None:
        config = job.config
        self._job, self._config, self._stop, self._progress = job, config, stop, progress
        self._guards = [Guard(channel, config.module, config.limits, stop.event) for channel in job.channels]
        self._loader = _loader(job, TerminalOperator())
        self.warnings: list[str] = []
        simulated = isinstance(config.instrument, SimulatedSettings)
        slow = getattr(config.instrument, "speed", 1) is not None
        names, asks = [channel.name for channel in job.channels], not simulated
        self._board = Board(
            names, len(job.assigned or job.entries) or config.batch.size, each_step=slow, redraw=not asks
        )
        self._board.finished = sum(not is_pending(config.out, module_id) for module_id in job.lot.module_ids)
        self._live = LivePage(config.out, names) if slow else None
        delay_s = config.batch.retry_delay_s
        self._measure = measure.with_options(
            retries=config.batch.retries,
            retry_delay_seconds=(0 if simulated else _REAL_RETRY_DELAY_S) if delay_s is None else delay_s,
        )

    def run(self) -> None:
        """Return once every channel is off and has no more to do."""
        if self._board.finished:
            say(f"Going on where this run stopped. Finished before: {self._board.finished}.")
        if self._live is not None:
            say(f"Sweeps as they grow: {self._config.out / PAGE}")
        over = threading.Event()
        self._stop.then([guard.switch_off for guard in self._guards], over)
        with self._board.shown(), ThreadPoolExecutor(len(self._guards)) as pool:
            channels = [pool.submit(copy_context().run, self._serve, guard) for guard in self._guards]
            try:
                while wait(channels, timeout=0.2).not_done:  # on Windows an endless wait would hide Ctrl-C
                    pass
            except BaseException:
                self._stop.request("an unexpected error")
                raise
        over.set()
        if self._live is not None:
            self._live.finish()

    def _serve(self, guard: Guard) -> None:
        name = guard.channel.name
        try:
            while (
                guard.known_off
                and not self._stop.event.is_set()
                and (module_id := self._loader.next_module(guard))
            ):
                self._board.finish(name, module_id, self._test(guard, module_id))
                self._progress(self._board.finished / len(self._job.lot.module_ids))
        except Stopped:
            pass
        except OSError as error:
            self._stop.request(f"a disk error ({error.strerror or error})")
        except Exception as error:
            _log.exception("Channel %s closed", name)
            self._warn(f"Channel {name} was closed: {error}")
        if not guard.known_off:
            self._warn(f"Channel {name} did not confirm that its source is off. Check it by hand now.")

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        warn(text)

    def _test(self, guard: Guard, module_id: str) -> str:
        """Take one module as far as it goes, and say how that ended. A fault of the bench ends only this module."""
        config, name, folder = self._config, guard.channel.name, ModuleFolder(self._config.out, module_id)
        record = folder.record() if folder.exists() else ModuleRecord(module_id=module_id)
        record.entry, record.channel, record.error, record.tripped = (
            self._job.entry(module_id),
            name,
            None,
            False,
        )
        journal = Journal(
            folder, record, config.module, partial(self._loader.driver_state, name), self._loader.checkpoint_s
        )
        on_point = partial(self._live.show, name, module_id) if self._live else None
        try:
            outcome = self._follow_protocol(Procedure(guard, journal, config.protocol, on_point))
        except (Stopped, OSError):
            raise
        except Exception as error:
            record.error, record.tripped = self._explain(error), isinstance(error, Trip)
            outcome = f"ended in an error: {record.error}"
        journal.save()
        return outcome

    def _explain(self, error: Exception) -> str:
        if isinstance(error, BenchFault):
            return f"bench fault, {1 + self._config.batch.retries} attempts: {error}"
        if isinstance(error, BattgradeError):
            return str(error)
        _log.error("Unexpected error", exc_info=error)
        return f"unexpected {type(error).__name__}: {error}. battgrade.log has the details"

    def _follow_protocol(self, procedure: Procedure) -> str:
        config, record, protocol = self._config, procedure.record, self._config.protocol

        def step(name: str, title: str, action: Callable[[], None]) -> None:
            if record.find(name) is None:
                self._board.step(procedure.guard.channel.name, record.module_id, title)
                self._measure(f"{record.module_id} {title}", action)

        step("intake", "intake", procedure.intake)
        arrival = Arrival.of(procedure.folder.trace("intake"))
        if (verdict := refusal(record.entry, arrival, config.module, config.grading)) is not None:
            # What a better manifest or grade table would let through stays open for a resumed run.
            record.done = verdict.status == "graded"
            return f"not tested, {verdict.reason}"
        if protocol.short_test is not None:
            step("short", "short test", procedure.short_test)
        if config.staging and record.decision is None:
            place = self._job.lot.module_ids.index(record.module_id)
            record.decision = decide(Evidence(config.out, record, config.module), self._job.grader, place)
        if protocol.capacity is not None and needs_capacity(record.decision):
            for cycle in range(1, protocol.max_cycles + 1):
                if procedure.wants_another_cycle():
                    step(f"capacity-{cycle}", f"capacity test {cycle}", partial(procedure.capacity, cycle))
            for soc_pct in protocol.soc_pct:
                step(
                    f"soc-{soc_pct:g}",
                    f"sweep and pulses at {soc_pct:g} % SOC",
                    partial(procedure.level, soc_pct),
                )
        if procedure.needs_storage():
            step("storage", "storage", procedure.storage)
        record.done = True
        return _outcome(record)


def _outcome(record: ModuleRecord) -> str:
    hours = (record.lost_s + sum(each.bench_s for each in record.measurements)) / 3600
    found = "short test only" if record.state.capacity_ah is None else f"{record.state.capacity_ah:.4g} Ah"
    return f"done, {found}, {hours:.2f} h"


def _loader(job: Job, operator: Operator) -> Loader:
    config = job.config
    if isinstance(config.instrument, SimulatedSettings):
        channels = [channel for channel in job.channels if isinstance(channel, SimulatedChannel)]
        size = len(job.lot.module_ids)
        return SimulatedLoader(config.out, config.instrument, config.module, channels, config.seed, size)
    return OperatorLoader(
        config.out, job.lot, job.assigned, operator, config.batch.size, 3600 * config.batch.swap_wait_h
    )
