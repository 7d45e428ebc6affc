"""The Prefect server that a run reports to: the user's, that of `battgrade ui`, or one of its own.

Prefect's temporary server shares the run's process group, so Ctrl-C kills it first, and it outlives a SIGKILL.
Ours runs apart, and ends when the run's end closes its input.
"""

from __future__ import annotations

import atexit
import json
import os
import queue
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
from filelock import FileLock
from prefect.events.worker import EventsWorker
from prefect.settings import get_current_settings

from battgrade.errors import BattgradeError, ConfigError
from battgrade.pipeline.output import warn
from battgrade.store.files import write_json

LOOPBACK = "127.0.0.1"

_STARTUP_S = 300.0  # without bytecode caches, on a slow computer
_own: dict[str, subprocess.Popen[bytes]] = {}


def api_url() -> str:
    """A server that answers. Ours is started once, and serves every variant of a sweep."""
    configured = get_current_settings().api.url
    if configured and answers(configured):
        return configured
    if configured:
        warn(f"The Prefect server at {configured} does not answer. This run goes on with one of its own.")
    return next(filter(answers, _own), None) or running_ui() or _start_own()


def running_ui() -> str | None:
    """The API of `battgrade ui`, if it is running."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        url = _url(int(json.loads(_ui_file().read_bytes())["port"]))
        return url if answers(url) else None
    return None


@contextmanager
def ui(port: int) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    """Serve the API and the UI on loopback. Yields the API's address and the server's process."""
    with socket.socket() as probe:
        if os.name == "posix":
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError as error:
            raise ConfigError(f"port={port} cannot be used ({error.strerror}). Choose another.") from None
    server = _start(port, "ui")
    try:
        write_json(_ui_file(), {"port": port})
        yield _url(port), server
        if server.poll() is not None:
            raise BattgradeError(f"The Prefect server ended by itself. {_log_file()} has its messages.")
    finally:
        _ui_file().unlink(missing_ok=True)
        _end(server)


def _home() -> Path:
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    return home


def _ui_file() -> Path:
    return _home() / "battgrade-ui.json"


def _log_file() -> Path:
    return _home() / "battgrade-server.log"


def _url(port: int) -> str:
    return f"http://{LOOPBACK}:{port}/api"


def answers(url: str) -> bool:
    """Any reply but a gateway's counts: one that asks for a password is for Prefect's client to deal with."""
    try:
        return httpx.get(f"{url}/health", timeout=10, trust_env=LOOPBACK not in url).status_code < 500
    except httpx.ConnectError as error:
        return "CERTIFICATE" in str(error)  # Prefect's client has its own settings for trust
    except (httpx.HTTPError, httpx.InvalidURL):
        return False


def drop_unsent_events() -> None:
    """After the server is lost. Prefect would try each event for seconds on end, and hold up the exit by hours."""
    worker = EventsWorker.instance()
    with suppress(queue.Empty, AttributeError):  # it has no public way to give up
        while True:
            worker._queue.get_nowait()
    worker.drain()


def _start_own() -> str:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    server = _own[_url(port)] = _start(port, "run")
    atexit.register(_end, server)
    return _url(port)


def _start(port: int, purpose: str) -> subprocess.Popen[bytes]:
    environment = os.environ | {"PREFECT_API_URL": _url(port), "PREFECT_UI_ENABLED": str(purpose == "ui")}
    # Two servers that start at once would both try to create the database.
    with FileLock(_home() / "battgrade-start.lock"), _log_file().open("ab") as log:
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(port), purpose],
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        deadline = time.monotonic() + _STARTUP_S
        while server.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection((LOOPBACK, port), timeout=1):
                return server
            time.sleep(0.1)
    server.kill()
    raise BattgradeError(f"The Prefect server did not start. {_log_file()} has its messages.")


def _end(server: subprocess.Popen[bytes]) -> None:
    assert server.stdin is not None
    server.stdin.close()
    try:
        server.wait(timeout=15)
    except subprocess.TimeoutExpired:
        server.kill()


def _serve(port: int, purpose: str) -> None:
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=purpose == "run", final=True)
    server = uvicorn.Server(
        uvicorn.Config(app, LOOPBACK, port, log_level="error", lifespan="on", timeout_graceful_shutdown=3)
    )

    def end_with_parent() -> None:
        sys.stdin.buffer.read()
        server.should_exit = True

    threading.Thread(target=end_with_parent, daemon=True).start()
    server.run()


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2])
