"""Lets other processes use a FakeDaq, as several share NI's real driver.

A process that is suspended keeps its tasks. One that dies loses them, and its outputs hold their last value.
"""

import os
import secrets
import threading
from contextlib import contextmanager, suppress
from multiprocessing.connection import Client, Listener
from pathlib import Path

import nidaqmx.utils
from nidaqmx.errors import DaqError

TASK = "fake task "


@contextmanager
def served(daq, folder):
    """Yields the environment in which a Python process, and each of its children, finds `daq`."""
    key = secrets.token_bytes(16)
    with Listener(("127.0.0.1", 0), authkey=key, backlog=16) as listener:
        threading.Thread(target=_accept, args=(listener, daq), daemon=True).start()
        (site := folder / "site").mkdir()
        start = f"import remote_daq\nremote_daq.attach({listener.address!r}, {key!r})\n"
        (site / "sitecustomize.py").write_text(start)
        paths = [site, Path(__file__).parent, *filter(None, [os.environ.get("PYTHONPATH")])]
        yield {"PYTHONPATH": os.pathsep.join(map(str, paths))}


def _accept(listener, daq):
    tasks = {}
    with suppress(OSError, EOFError):
        while True:
            threading.Thread(target=_serve, args=(listener.accept(), daq, tasks), daemon=True).start()


def _serve(connection, daq, all_tasks):
    with connection, suppress(OSError, EOFError):
        pid, is_lifeline = connection.recv()
        tasks = all_tasks.setdefault(pid, {})
        try:
            while True:
                connection.send(_execute(daq, tasks, *connection.recv()))
        finally:
            for task in list(tasks.values()) * is_lifeline:
                if task in daq.tasks and task.kind != "watchdog":
                    daq.clear_task(task)


def _execute(daq, tasks, name, args):
    try:
        result = getattr(daq, name)(
            *(tasks.get(each, each) if isinstance(each, str) else each for each in args)
        )
    except DaqError as error:
        return None, (str(error), error.error_code)
    if name in ("create_task", "create_watchdog_timer_task_ex"):
        tasks[handle := f"{TASK}{len(tasks)}"] = result[0]
        return (handle, True), None
    return result, None


class _Interpreter:
    def __init__(self, address, key):
        self._address, self._key, self._own = address, key, threading.local()
        self._lifeline = self._connect(is_lifeline=True)

    def _connect(self, is_lifeline):
        connection = Client(self._address, authkey=self._key)
        connection.send((os.getpid(), is_lifeline))
        return connection

    def __getattr__(self, name):
        def call(*args):
            if not hasattr(self._own, "connection"):
                self._own.connection = self._connect(is_lifeline=False)
            self._own.connection.send((name, args))
            result, error = self._own.connection.recv()
            if error:
                raise DaqError(*error)
            if name == "read_analog_f64":
                args[-1][:] = result[0]
            return result

        return call


def attach(address, key):
    interpreter = _Interpreter(address, key)
    nidaqmx.utils._select_interpreter = lambda *args, **kwargs: interpreter
