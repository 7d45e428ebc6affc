"""`battgrade grade`: test or read a lot of modules, grade each one and match packs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from battgrade.bench.instruments import holding
from battgrade.cli.dry_run import describe
from battgrade.errors import ConfigError
from battgrade.pipeline.config import GradeConfig
from battgrade.pipeline.job import prepare, set_aside
from battgrade.pipeline.output import open_output, require_apart, say, warn
from battgrade.store.run import LOCK_FILE

__all__ = ["GradeConfig", "run"]

SHARES_MEASUREMENTS = True

_WRITES = ("modules", "fits", "fitted", "packs", "layout", "unused", "results", "summary", "lot", "truth")


def run(config: GradeConfig, earlier_variants: Sequence[GradeConfig] = ()) -> int:
    job = prepare(config, earlier_variants)
    if config.dry_run or job.channels:  # while the type can still be corrected
        for doubt in config.module.doubts():
            warn(f"Warning: {doubt}")
    if config.dry_run:
        for line in describe(job):
            say(line)
        return 0
    require_apart(config, job.inputs, _WRITES)
    with holding(job.resources), _only_run_in(config.out):
        out = open_output("grade", config, job.inputs, writes=_WRITES)
        for module_id in config.batch.retest:
            set_aside(out, module_id)
        job.lot.save(out)
        if not earlier_variants:
            say("Starting Prefect…")
        from battgrade.flows.grade import run_flow

        return run_flow(job)


@contextmanager
def _only_run_in(out: Path) -> Iterator[None]:
    lock = FileLock(out / LOCK_FILE, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise ConfigError(f"out={out} is in use by another run. Wait for that run, or stop it.") from None
    except OSError as error:
        raise ConfigError(f"out={out} cannot be written ({error.strerror}). Choose another.") from None
    try:
        yield
    finally:
        lock.release()
