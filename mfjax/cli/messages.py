"""What the command line shows of the library's logs, and of its dependencies'."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    loggers = [logging.getLogger(name) for name in ("mfjax", "input_pipeline")]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)
            logger.propagate = True


@contextlib.contextmanager
def stdout_reserved() -> Iterator[None]:
    """Keeps standard output for the result. Native libraries, such as Gloo, write to it."""
    real_stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(real_stdout, 1)
        os.close(real_stdout)


def hide_echoes_of_a_failed_save() -> None:
    """Each of Orbax's threads prints a traceback of an error that we then report once."""
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _report_unless_loop_closed
        logging.getLogger("asyncio").addFilter(lambda r: "never retrieved" not in r.getMessage())
        make_record = logging.getLogRecordFactory()

        def without_traceback(*args: Any, **kwargs: Any) -> logging.LogRecord:
            record = make_record(*args, **kwargs)
            if record.name == "absl":
                record.exc_info = None
            return record

        logging.setLogRecordFactory(without_traceback)


def _report_unless_loop_closed(unraisable: Any) -> None:
    if str(unraisable.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(unraisable)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
