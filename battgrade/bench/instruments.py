"""The benches that `instrument=` can name, and the locks that keep two runs off one channel."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from battgrade.bench.drivers.nidaq import NidaqSettings
from battgrade.bench.drivers.scpi import ScpiSettings
from battgrade.bench.simulator.bench import SimulatedSettings
from battgrade.errors import ConfigError
from battgrade.store.files import safe_name

RealBenchSettings = NidaqSettings | ScpiSettings
BenchSettings = SimulatedSettings | RealBenchSettings


@contextmanager
def holding(resources: Iterable[str]) -> Iterator[None]:
    """Lock these devices against every other run on this computer. The system frees them when a run dies."""
    folder = Path(tempfile.gettempdir()) / "battgrade-locks"
    folder.mkdir(exist_ok=True)
    with suppress(OSError):  # the runs of every user must meet here
        folder.chmod(0o1777)
    with ExitStack() as stack:
        for resource in sorted(set(resources)):
            try:
                stack.enter_context(
                    FileLock(folder / f"{safe_name(resource)}.lock", blocking=False, mode=0o666)
                )
            except (Timeout, PermissionError):
                raise ConfigError(
                    f"{resource} is held by another run. Wait for that run, or stop it."
                ) from None
        yield
