"""The train step of a run that has `meta` settings: its batches are tasks."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxtyping import Array, Int

from input_pipeline.tasks import Task, blank_task
from mfjax.config.meta import MetaConfig
from mfjax.inference.head import STEP_SIZES, Head
from mfjax.meta import paths
from mfjax.models.base import Variables
from mfjax.parallel import sharding
from mfjax.parallel.step import Metrics
from mfjax.training.learner import Learner


class MetaLearner(Learner):
    @property
    def _meta(self) -> MetaConfig:
        assert self.config.meta is not None
        return self.config.meta

    def blank_batch(self) -> Task:
        return blank_task(self.config.training_spec, self._meta)

    def _gathered(self, params: Any) -> Any:
        if self.mesh is None:
            return params
        return sharding.gathered(params, self.mesh, with_stacks=True)  # Each task adapts a copy.

    def _initial_variables(self) -> Variables:
        variables = super()._initial_variables()
        adapted = Head.adapted_of(self.config, variables)
        paths.select(variables["params"], self._meta.outer_paths(self.config.model))  # A check.
        if self._meta.learn_step_sizes and self._meta.method == "maml":
            by_path = jax.tree.map(jnp.zeros_like, adapted)
            variables["params"][STEP_SIZES] = traverse_util.unflatten_dict(by_path, sep="/")
        return variables

    def _is_frozen(self, path: str) -> bool:
        return not paths.matches(path, (*self._meta.outer_paths(self.config.model), STEP_SIZES))

    def _loss(
        self,
        params: Any,
        step: Array,
        statistics: Variables,
        batch: Task,
        rows: Int[Array, "tasks"],
    ) -> tuple[Array, tuple[Metrics, Variables]]:
        variables = {**statistics, "params": self._where_frozen(jax.lax.stop_gradient, params)}
        head = Head(self.config, variables)
        encode = jax.vmap(head.encode)
        supports, queries = encode(batch.support) if batch.support else None, encode(batch.query)
        loss = head.meta_loss(supports, queries, self._keys(step, rows)).mean()
        return loss, ({"loss": loss}, statistics)
