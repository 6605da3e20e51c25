"""A JAX profiler trace of a few steps, for XProf or Perfetto."""

import logging
from typing import Any

import jax

logger = logging.getLogger(__name__)

_WARM_UP_STEPS, _TRACED_STEPS = 5, 5


class Profiler:
    """Traces some steps that follow `start`, once compiling is behind. Close it when done."""

    def __init__(self, folder: str | None, start: int, end: int):
        self._folder, self._is_tracing = folder, False
        self._after = max(start, min(start + _WARM_UP_STEPS, end - _TRACED_STEPS))

    def before_step(self, step: int, state: Any) -> None:
        if self._folder and step in (self._after + 1, self._after + _TRACED_STEPS + 1):
            jax.block_until_ready(state)
            if self._is_tracing:
                self.close()
            else:
                jax.profiler.start_trace(self._folder)
                self._is_tracing = True

    def close(self) -> None:
        if self._is_tracing:
            self._is_tracing = False
            jax.profiler.stop_trace()
            logger.info("Wrote a profile in %s", self._folder)
