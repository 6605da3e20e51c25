"""A run's metrics, as JSON lines and for TensorBoard."""

import json
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from input_pipeline import files
from input_pipeline.process_state import importing_cleanly

with importing_cleanly():
    # Not its SummaryWriter, which waits for ever once a failed write has ended its thread.
    from tensorboardX.event_file_writer import EventsWriter
    from tensorboardX.proto import event_pb2
    from tensorboardX.summary import scalar

_LINES = "metrics.jsonl"
_FLUSH_EVERY_S = 30


class MetricsLog:
    """Appends to a run's logs, after dropping what was logged beyond the step it resumes from.

    An object cannot be appended to, so a `gs://` run's logs grow locally and are uploaded whole.
    """

    def __init__(self, run: Path, start_step: int):
        self._run = run
        self._scratch = tempfile.TemporaryDirectory() if files.is_cloud(run) else None
        # An absolute path: tensorboardX would take a name such as "s3:x" for a cloud address.
        self._folder = Path(self._scratch.name) if self._scratch else run.resolve()
        earlier = run / _LINES
        lines = earlier.read_text().splitlines(keepends=True) if earlier.exists() else []
        with files.replacing(self._folder / _LINES) as file:
            file.writelines(line for line in lines if _step_of(line) <= start_step)
        (self._folder / "tensorboard").mkdir(exist_ok=True)
        self._board = EventsWriter(str(self._folder / "tensorboard/events"))
        # TensorBoard then drops what earlier files hold from this step on.
        self._add_event(start_step + 1, session_log={"status": "START"})
        self._flushed_at_s = time.monotonic()

    def write(self, step: int, phase: str, metrics: Mapping[str, float | None]) -> None:
        with (self._folder / _LINES).open("a") as file:
            file.write(json.dumps({"step": step, "phase": phase, **metrics}) + "\n")
        for name, value in metrics.items():
            if value is not None:
                self._add_event(step, summary=scalar(f"{phase}/{name}", value))
        if time.monotonic() - self._flushed_at_s > _FLUSH_EVERY_S:
            self.flush()

    def flush(self) -> None:
        """Call it before a checkpoint: a run that resumes there never logs these steps again."""
        self._board.flush()
        if self._scratch:
            self._upload()
        self._flushed_at_s = time.monotonic()

    def close(self) -> None:
        self._board.close()
        if self._scratch:
            with self._scratch:
                self._upload()

    def _add_event(self, step: int, **content: Any) -> None:
        self._board.write_event(event_pb2.Event(wall_time=time.time(), step=step, **content))

    def _upload(self) -> None:
        for path in (self._folder / _LINES, *self._folder.glob("tensorboard/*")):
            with files.replacing(self._run / path.relative_to(self._folder), binary=True) as file:
                file.write(path.read_bytes())


def _step_of(line: str) -> float:
    try:
        return json.loads(line)["step"]
    except (KeyError, TypeError, ValueError):  # A killed run may have written half a line.
        return float("inf")
