"""Stopping at a step's end when asked to, so that the state can be saved first."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

import jax
from jax.experimental import multihost_utils

PREEMPTED_STATUS = 128 + signal.SIGTERM  # Not 0, which tells a scheduler that the run is done.


class StopRequests:
    def __init__(self) -> None:
        self._signal: int | None = None

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Defers SIGTERM and a first Ctrl-C. Among several hosts, JAX itself hears SIGTERM."""
        is_ours = threading.current_thread() is threading.main_thread()
        if not is_ours or jax.distributed.is_initialized():
            yield
            return
        before = {each: signal.signal(each, self._note) for each in (signal.SIGTERM, signal.SIGINT)}
        try:
            yield
        finally:
            for each, handler in before.items():
                signal.signal(each, handler)

    def stop_at(self, step: int) -> bool:
        """Every host must ask at every step. All get True at the same one."""
        return self._signal is not None or multihost_utils.reached_preemption_sync_point(step)

    def exit(self) -> None:
        raise KeyboardInterrupt if self._signal == signal.SIGINT else SystemExit(PREEMPTED_STATUS)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number
