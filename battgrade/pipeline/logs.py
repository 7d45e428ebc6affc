"""Prefect's and the HTTP client's log lines go to a file, and leave the terminal to the run."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOG_FILE = "battgrade.log"

_LOGGERS_WITH_A_CONSOLE = ("", "prefect._internal", "distributed")


@contextmanager
def logging_to(run: Path) -> Iterator[None]:
    """Enter this after Prefect is imported, since that is when it sets up its own handlers."""
    handler = logging.FileHandler(run / LOG_FILE, encoding="utf-8", errors="backslashreplace")
    layout = "%(asctime)s %(levelname)s %(name)s %(task_run_name)s: %(message)s"
    handler.setFormatter(logging.Formatter(layout, defaults={"task_run_name": "-"}))
    loggers = [logging.getLogger(name) for name in _LOGGERS_WITH_A_CONSOLE]
    earlier = [logger.handlers for logger in loggers]
    for logger in loggers:
        logger.handlers = [handler] if logger.parent is None or not logger.propagate else []
    logging.getLogger("battgrade").setLevel(logging.INFO)
    logging.captureWarnings(True)
    raised, logging.raiseExceptions = (
        logging.raiseExceptions,
        False,
    )  # a full disk is reported once, by the run
    try:
        yield
    finally:
        logging.raiseExceptions = raised
        logging.captureWarnings(False)
        for logger, handlers in zip(loggers, earlier, strict=True):
            logger.handlers = handlers
        with suppress(OSError):
            handler.close()
