"""`battgrade ui`: the Prefect server and UI on this machine."""

from __future__ import annotations

import signal
import time
from contextlib import suppress

from pydantic import Field

from battgrade.settings import Settings
from battgrade.terminal import say


class UiConfig(Settings):
    port: int = Field(default=4200, ge=1, le=65535)
    """The port on 127.0.0.1."""


def run(config: UiConfig) -> int:
    from battgrade.flows.server import ui

    say("Starting Prefect…")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ui(config.port) as server:
        say(f"Past and running batches: {server.url.removesuffix('/api')}  (Ctrl-C ends it)")
        while server.process.poll() is None:
            time.sleep(0.3)
    return 0
