"""Orbax checkpoints: the newest training states, and the weights that tuned best."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from input_pipeline.errors import InputError
from mfjax.training.step import TrainState, Variables

_LATEST, _BEST = "checkpoints", "best"
_STATES_KEPT = 2


class Checkpoints:
    """Writes a run's checkpoints in the background. Use it as a context manager."""

    def __init__(self, run: Path):
        self._latest = _manager(
            run / _LATEST, max_to_keep=_STATES_KEPT, cleanup_tmp_directories=True
        )
        self._best = _manager(run / _BEST, max_to_keep=1, cleanup_tmp_directories=True)
        self._best_step = self._best.latest_step()
        self._best_score = np.inf
        if self._best_step is not None:
            with _blaming(run / _BEST / str(self._best_step)):
                self._best_score = self._best.metadata(self._best_step).custom_metadata["score"]

    def __enter__(self) -> "Checkpoints":
        return self

    def __exit__(self, *error: object) -> None:
        self._best.close()
        self._latest.close()

    def save(self, step: int, state: TrainState) -> None:
        # A resumed run never revisits this step, so its best weights must be on disk first.
        self._best.wait_until_finished()
        self._latest.save(step, args=_saving(_items(state)), force=True)

    def restore(self, step: int, like: TrainState) -> TrainState:
        """Returns a step's state, placed on devices as the shapes in `like` say."""
        items = {name: ocp.args.StandardRestore(tree) for name, tree in _items(like).items()}
        with _blaming(Path(self._latest.directory) / str(step)):
            restored = self._latest.restore(step, args=ocp.args.Composite(**items))
        return TrainState(variables=restored["variables"], **restored["progress"])

    def offer(self, step: int, variables: Variables, score: float) -> None:
        """Keeps these weights as the best if no earlier ones scored as low."""
        if score < self._best_score and step > (self._best_step or 0):
            self._best_step, self._best_score = step, score
            args = _saving({"variables": variables})
            self._best.save(step, args=args, force=True, custom_metadata={"score": score})


def latest_step(run: Path) -> int:
    """Returns the step of a run's newest finished checkpoint, or 0."""
    return _newest_step(run / _LATEST)


def load_variables(run: Path) -> Variables:
    """Returns a run's best weights, else its newest, as NumPy arrays."""
    for folder in (run / _BEST, run / _LATEST):
        if step := _newest_step(folder):
            path, handler = epath.Path(folder.resolve()) / str(step), ocp.PyTreeCheckpointHandler()
            with _blaming(folder / str(step)), contextlib.closing(handler):
                stored = handler.metadata(path / "variables").tree
                as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), stored)
                args = ocp.args.PyTreeRestore(restore_args=as_numpy)
                return handler.restore(path / "variables", args=args)
    raise InputError(f"{run}: the run has no checkpoint yet. Let `mfjax train` go on for longer.")


def _newest_step(folder: Path) -> int:
    return max(ocp.utils.checkpoint_steps(folder.resolve()), default=0) if folder.is_dir() else 0


def _manager(folder: Path, **options: Any) -> ocp.CheckpointManager:
    return ocp.CheckpointManager(folder.resolve(), options=ocp.CheckpointManagerOptions(**options))


def _items(state: TrainState) -> dict[str, Any]:
    """The weights are an item of their own, so that forecasting never reads the optimiser."""
    progress = state._asdict()
    return {"variables": progress.pop("variables"), "progress": progress}


def _saving(items: dict[str, Any]) -> ocp.args.Composite:
    return ocp.args.Composite(**{name: ocp.args.StandardSave(tree) for name, tree in items.items()})


@contextlib.contextmanager
def _blaming(checkpoint: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Orbax and TensorStore raise all kinds.
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"{checkpoint}: this checkpoint is damaged ({cause}). Restore it from a copy, or "
            "delete that folder to fall back on another checkpoint."
        ) from None
