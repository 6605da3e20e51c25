"""A run's metrics, as JSON lines and for TensorBoard."""

import json
from collections.abc import Mapping
from pathlib import Path

from tensorboardX import SummaryWriter

from input_pipeline import files


class MetricsLog:
    """Appends to a run's logs, after dropping what was logged beyond the step it resumes from."""

    def __init__(self, run: Path, start_step: int):
        self._path = run / "metrics.jsonl"
        lines = self._path.read_text().splitlines(keepends=True) if self._path.exists() else []
        with files.replacing(self._path) as file:
            file.writelines(line for line in lines if _step_of(line) <= start_step)
        # An absolute path: tensorboardX would take a name such as "s3:x" for a cloud address.
        self._board = SummaryWriter(str(run.resolve() / "tensorboard"), purge_step=start_step + 1)

    def write(self, step: int, phase: str, metrics: Mapping[str, float | None]) -> None:
        with self._path.open("a") as file:
            file.write(json.dumps({"step": step, "phase": phase, **metrics}) + "\n")
        for name, value in metrics.items():
            if value is not None:
                self._board.add_scalar(f"{phase}/{name}", value, step)

    def close(self) -> None:
        self._board.close()


def _step_of(line: str) -> float:
    try:
        return json.loads(line)["step"]
    except (KeyError, TypeError, ValueError):  # A killed run may have written half a line.
        return float("inf")
