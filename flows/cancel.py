"""Cancel and Pause in the Prefect UI. Prefect itself stops no running thread, so the run keeps asking."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.objects import StateType

from battgrade.pipeline.stopping import Stop

_POLL_S = 2.0
_BUTTONS = {StateType.CANCELLING: "Cancel", StateType.CANCELLED: "Cancel", StateType.PAUSED: "Pause"}


@contextmanager
def watching(flow_run_id: UUID, stop: Stop) -> Iterator[None]:
    over = threading.Event()
    threading.Thread(target=copy_context().run, args=(_poll, flow_run_id, stop, over), daemon=True).start()
    try:
        yield
    finally:
        over.set()


def _poll(flow_run_id: UUID, stop: Stop, over: threading.Event) -> None:
    while not over.wait(_POLL_S):
        # A server that cannot be reached is no reason to stop.
        with suppress(Exception), get_client(sync_client=True, httpx_settings={"timeout": 5}) as client:
            while not over.is_set():
                state = client.read_flow_run(flow_run_id).state
                if state is not None and state.type in _BUTTONS:
                    stop.request(f"{_BUTTONS[state.type]} in Prefect")
                    return
                over.wait(_POLL_S)
