"""The `meta` settings, which make a run meta-train."""

import dataclasses
from typing import Literal

from input_pipeline.aliases import with_aliases
from input_pipeline.errors import InputError, require_non_negative
from input_pipeline.tasks import TaskSpec
from mfjax.meta.maml import InnerLoop
from mfjax.models.base import ModelConfig


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class MetaConfig(TaskSpec):
    """The tasks, the inner loop as `InnerLoop` describes it, and what the outer loop learns.

    Attributes:
        method: How the meta-gradient is found, as in `InnerLoop`.
        steps: The number of inner steps.
        step_size: Their learning rate.
        inner_params: Patterns of the paths that the inner loop changes. By default the head's.
        outer_params: The paths that the outer loop changes besides. By default the model chooses.
        first_order: Whether the meta-gradient leaves out the second derivatives.
        learn_step_sizes: Whether each number that adapts learns a step size of its own. Only the
            method `maml` can learn them.
        remat: Whether it recomputes each inner step, to save memory.
        every_step: Whether the outer loss is the mean over 0, 1, ... `steps` updates, and not the
            last alone.
        proximal_weight: How strongly `implicit` holds the parameters near their start. By default
            it is 1 / (steps * step_size).
        shift: The spread of a random distortion of each training task's futures. It gives the inner
            loop something to learn where the tasks are all alike.
    """

    method: Literal["maml", "reptile", "implicit"] = "maml"
    steps: int = 5
    step_size: float = 0.001
    inner_params: tuple[str, ...] = ()
    outer_params: tuple[str, ...] = ()
    first_order: bool = False
    learn_step_sizes: bool = False
    remat: bool = False
    every_step: bool = True
    proximal_weight: float | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_non_negative(self, "shift")
        if self.first_order and self.method != "maml":
            raise InputError(f"first_order is for maml, not {self.method}. Set it to false.")
        InnerLoop(steps=self.steps, step_size=self.step_size, proximal_weight=self.proximal_weight)

    @property
    def tasks(self) -> TaskSpec:
        """For the loader's workers, which could not receive this class without importing JAX."""
        return TaskSpec(**{f.name: getattr(self, f.name) for f in dataclasses.fields(TaskSpec)})

    def inner_loop(self, model: ModelConfig) -> InnerLoop:
        """It is guarded in training too, which must rehearse what adaptation will do."""
        return InnerLoop(
            method=self.method,
            steps=self.steps,
            step_size=self.step_size,
            inner_params=self.inner_params or model.adapted_paths,
            first_order=self.first_order,
            remat=self.remat,
            guarded=True,
            every_step=self.every_step,
            proximal_weight=self.proximal_weight,
        )

    def outer_paths(self, model: ModelConfig) -> tuple[str, ...]:
        return (
            *(self.outer_params or model.meta_learnt_paths),
            *self.inner_loop(model).inner_params,
        )
