"""The `grade` flow: measure or read a lot, analyse it in chunks, then grade, bin and report."""

from __future__ import annotations

import logging
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any

from prefect import flow, flow_engine, get_client
from prefect.context import FlowRunContext
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.states import Cancelled, Completed, Failed, Pending, State
from prefect.utilities.annotations import quote

from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.bench.simulator.truth import truth_table
from battgrade.errors import BattgradeError, Stopped
from battgrade.flows import server
from battgrade.flows.artifacts import Artifacts
from battgrade.flows.fan_out import FanOut, fanning_out
from battgrade.pipeline.analysis import lot_circuit
from battgrade.pipeline.bench.channels import BenchRun
from battgrade.pipeline.job import Job
from battgrade.pipeline.logs import LOG_FILE, logging_to
from battgrade.pipeline.output import say, warn
from battgrade.pipeline.results import Results
from battgrade.pipeline.stopping import Stop
from battgrade.store.lot import copy_truth
from battgrade.store.run import read_run, run_label, update_run
from battgrade.store.tables import write_table
from battgrade.tasks import analyse as tasks

_log = logging.getLogger(__name__)
_TRIES_TO_START = 3
_NOT_SERVED = "Runs that were started in a terminal. To start runs from here, use `battgrade serve`."


# The flow's parameter is the config as the UI shows it. The live objects go round Prefect, which would pickle them.
_current: ContextVar[_Run] = ContextVar("run")


@flow(name="grade", persist_result=False, validate_parameters=False)
def grade(config: dict[str, Any]) -> State:
    """Grade a lot of battery modules."""
    return _current_run().body()


def _current_run() -> _Run:
    """Apart from the flow, which Dask pickles with the globals that it names."""
    return _current.get()


def run_flow(job: Job) -> int:
    """Grade the lot as a flow run, or as part of the one that this process already is. Returns the exit status."""
    run = _Run(job)
    if FlowRunContext.get() is not None:
        with logging_to(job.config.out):
            run.body()
        return run.finish()

    _current.set(run)
    with logging_to(job.config.out), temporary_settings({PREFECT_API_URL: (url := server.api_url())}):
        for attempts_left in reversed(range(_TRIES_TO_START)):
            try:
                _run_cancellable(run_name(job), {"config": job.config.model_dump(mode="json")})
            except Exception as error:
                _log.exception("The flow ended on an error of Prefect's")
                if run.started:
                    warn("The Prefect server was lost on the way, so its view of this run is not complete.")
                elif attempts_left:
                    continue
                else:
                    raise BattgradeError(f"Prefect did not start the run: {error}") from None
            break
        if not server.answers(url):
            server.drop_unsent_events()
    return run.finish()


def _run_cancellable(name: str, parameters: dict[str, Any]) -> None:
    """The UI offers Cancel only for the runs of a deployment, so these belong to one that no worker serves."""
    with get_client(sync_client=True) as client:
        deployment = client.create_deployment(
            client.create_flow(grade), "command line", description=_NOT_SERVED, enforce_parameter_schema=False
        )
        flow_run = client.create_flow_run_from_deployment(
            deployment, name=name, parameters=parameters, state=Pending()
        )
    # The engine would also watch a deployment's run, and interrupt its threads. `Stop` does that more safely.
    flow_engine.run_flow(
        grade, flow_run.model_copy(update={"deployment_id": None}), parameters, return_type="state"
    )


def run_name(job: Job) -> str:
    config, count = job.config, len(job.lot.module_ids)
    origin = config.input.resolve().name if config.input else config.instrument.driver
    where = run_label(config.out)
    return f"{f'{count} × ' if count else ''}{config.module.name}, {origin}, {config.protocol.name} → {where}"


class _Run:
    def __init__(self, job: Job) -> None:
        self._job, self._out, self._stop = job, job.config.out, Stop()
        self._results: Results | None = None
        self._error: Exception | None = None
        self._bench: BenchRun | None = None
        self.started = False

    def body(self) -> State:
        """All of the work, inside the flow, so that nothing depends on the server once it has begun."""
        self.started = True
        context, stop = FlowRunContext.get(), self._stop
        assert context is not None and context.flow_run is not None
        try:
            with stop.listening(context.flow_run.id), ExitStack() as stack:
                artifacts = Artifacts()
                if self._job.channels:
                    self._bench = BenchRun(self._job, stop, lambda share: artifacts.progress(0.95 * share))
                    stack.enter_context(self._bench)
                self._results = self._grade(artifacts)
        except Stopped:
            pass
        except Exception as error:
            _log.exception("The run failed")
            self._error = error
            return Failed(message=str(error))
        if stop.reason or self._results is None:
            return Cancelled(message=f"Stopped by {stop.reason}.")
        if self._alarms:
            return Failed(message=self._alarms[0])
        return (Failed if self._results.failed else Completed)(message=self._results.lines[0])

    @property
    def _alarms(self) -> list[str]:
        return self._bench.alarms if self._bench else []

    def finish(self) -> int:
        for line in self._results.lines if self._results else ():
            say(line)
        for alarm in self._alarms:
            warn(f"ALARM: {alarm}")
        if self._stop.reason:
            again = "The same command with" if self._job.channels else "To start again, use"
            goes_on = " goes on from here" if self._job.channels else ""
            raise Stopped(f"stopped by {self._stop.reason}. {again} out={self._out}{goes_on}.")
        if isinstance(self._error, BattgradeError | OSError):
            raise self._error
        if self._results is None:
            raise BattgradeError(f"unexpected {self._error!r}. {self._out / LOG_FILE} has the details.")
        return int(self._results.failed > 0 or bool(self._alarms))

    def _grade(self, artifacts: Artifacts) -> Results:
        job, out = self._job, self._out
        warnings = self._measure(self._bench) if self._bench else job.warnings
        ids = job.lot.module_ids

        def progress(share: float) -> None:
            if not job.channels:
                artifacts.progress(0.9 * share)

        with fanning_out(job.config.analysis, ids, self._stop) as fan_out:
            self._gather(fan_out)
            shared = {
                "grader": job.grader,
                "circuit": lot_circuit(out, ids, job.grader),
                "error_pct": job.lot.error_pct,
            }
            chunks = fan_out.run(tasks.analyse, "analyse", ids, progress, run=out, **shared)
        whole: list[Any] = [quote(each) for each in (job.lot, chunks, job.grader, warnings)]
        results = tasks.grade_and_bin("grade and bin", out, *whole)
        del chunks, whole
        tasks.report("report", out)
        artifacts.progress(1.0)
        artifacts.results(results, out)
        return results

    def _measure(self, bench: BenchRun) -> list[str]:
        config, lot = self._job.config, self._job.lot
        bench.run()
        if isinstance(config.instrument, SimulatedSettings):
            truth = truth_table(config.module, config.instrument.lot, config.seed, len(lot.module_ids))
            write_table(self._out, "truth", truth)
        if reason := self._stop.reason:
            # What was measured is still graded. A second signal ends that too.
            self._stop.event.clear()
            return [*bench.warnings, f"The run was stopped by {reason} before the lot was finished."]
        if not lot.module_ids:
            raise BattgradeError("No module was loaded. List them in batch.manifest, or scan their ids.")
        return bench.warnings

    def _gather(self, fan_out: FanOut) -> None:
        job, out = self._job, self._out
        if job.files:
            say(f"Reading the files of {len(job.files)} module{'s' * (len(job.files) != 1)}…")
            modules = [(place, each, job.entry(each.module_id)) for place, each in enumerate(job.files)]
            parts = fan_out.run(
                tasks.read_files, "read", modules, run=out, reading=job.config.instrument, grader=job.grader
            )
            update_run(
                out,
                inputs=read_run(out)["inputs"] | {file: sha for part in parts for file, sha in part.items()},
            )
        elif job.source_run is not None:
            copy_truth(job.source_run, out)
            places = list(enumerate(job.lot.module_ids))
            fan_out.run(
                tasks.take_over, "take", places, source_run=job.source_run, run=out, grader=job.grader
            )
