"""The bench and the analysis of a `grade` run with no Prefect around them, for thousands of runs on the fakes."""

import io
from contextlib import ExitStack, nullcontext, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest import mock

from battgrade import presets
from battgrade.bench.loading import loader as loading
from battgrade.bench.supervisor.link import Supervisor
from battgrade.errors import BenchFault
from battgrade.grading.results import modules_table
from battgrade.pipeline.analysis import analyse
from battgrade.pipeline.bench import channels as bench
from battgrade.pipeline.bench.console import TerminalOperator
from battgrade.pipeline.config import GradeConfig
from battgrade.pipeline.job import prepare
from battgrade.pipeline.stopping import Stop


def _with_retries(retries, **_):
    def measure(title, step):
        for left in reversed(range(retries + 1)):
            try:
                step()
                return
            except BenchFault:
                if not left:
                    raise

    return measure


def night(on_message=lambda text: None, **keys):
    """Returns the `modules` table and the alarms. A supervisor would keep real time, so there is none."""
    groups = {"circuit": presets.load("circuit", "one_arc"), "grading": presets.load("grading", "default")}
    job = prepare(GradeConfig.parse(groups | keys))
    out, grader = job.config.out, job.grader
    job.lot.save(out)
    with ExitStack() as stack:
        for context in (
            mock.patch.object(bench, "measure", SimpleNamespace(with_options=_with_retries)),
            mock.patch.object(bench, "supervising", lambda *_: nullcontext(Supervisor())),
            mock.patch.object(bench, "kept_awake", nullcontext),
            mock.patch.object(loading, "_POLL_S", 0),
            mock.patch.object(TerminalOperator, "tell", lambda operator, text: on_message(text)),
            mock.patch("sys.stdin", io.StringIO()),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            stack.enter_context(context)
        run = stack.enter_context(bench.BenchRun(job, Stop(), lambda share: None))
        run.run()
        alarms = run.alarms
    chunk = analyse(out, job.lot.module_ids, grader, grader.settings.circuit, job.lot.error_pct)
    return modules_table(chunk.findings, chunk.carried, grader, recorded=False), alarms
