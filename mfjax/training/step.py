"""The training state, and the pure function that advances it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from input_pipeline.features.batch import Batch, blank_batch
from mfjax.config.schema import Config
from mfjax.losses import losses
from mfjax.meta import paths
from mfjax.models.base import Variables
from mfjax.training.compatibility import check_forecast
from mfjax.training.layer_rules import LayerRules
from mfjax.training.optimizer import make_optimizer

Metrics = dict[str, Array]


class TrainState(NamedTuple):
    """All that a run needs to go on. Random keys and the place in the data follow from `step`.

    Attributes:
        diverged_at: The first step whose loss or gradient was not finite, or 0. Keeping it on the
            device lets the loop catch every such step without waiting for each one.
    """

    step: Array
    variables: Variables
    optimizer: optax.OptState
    diverged_at: Array


@dataclasses.dataclass(frozen=True)
class Learner:
    """A run's pure functions. `config` must have its windows resolved.

    Attributes:
        axis_name: Set under `pmap`, where the step sees only one device's share of the batch.
        gather: Brings sharded parameters together before they are used.
        is_pretraining: Whether its steps are those of the first stage, in a run that has two.
    """

    config: Config
    axis_name: str | None = None
    gather: Callable[[Any], Any] = lambda params: params
    is_pretraining: bool = False

    @functools.cached_property
    def model(self) -> nn.Module:
        return self.config.model.build(self.config.features.spec)

    @functools.cached_property
    def optimizer(self) -> optax.GradientTransformation:
        train = self.config.train
        return make_optimizer(self.config.optimizer, train.steps, train.pretrain_steps)

    def blank_batch(self) -> Any:
        """Returns a batch of one, for the shapes and types of its arrays."""
        return blank_batch(self.config.training_spec)

    def initial_state(self) -> TrainState:
        variables, zero = self._initial_variables(), jnp.zeros((), jnp.int32)
        return TrainState(zero, variables, self.optimizer.init(variables["params"]), zero)

    def step(self, state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        params = state.variables["params"]
        gradients, metrics, statistics = self.gradients(state, batch)
        updates, optimizer = self.optimizer.update(gradients, state.optimizer, params)
        updates = self._where_frozen(jnp.zeros_like, updates)  # Momentum and decay would move them.
        variables = {**statistics, "params": optax.apply_updates(params, updates)}

        step = state.step + 1
        metrics["gradient_norm"] = optax.tree.norm(gradients)
        is_sound = jnp.isfinite(metrics["loss"] + metrics["gradient_norm"])
        diverged_at = jnp.where(is_sound | (state.diverged_at > 0), state.diverged_at, step)
        return TrainState(step, variables, optimizer, diverged_at), metrics

    def gradients(self, state: TrainState, batch: Batch) -> tuple[Any, Metrics, Variables]:
        """Returns the global batch's gradient and mean losses, and the model's new statistics."""
        statistics = dict(state.variables)
        params = self.gather(statistics.pop("params"))
        rows = jnp.arange(len(jax.tree.leaves(batch)[0]))
        if self.axis_name:
            rows += len(rows) * jax.lax.axis_index(self.axis_name)
        gradient = functools.partial(jax.grad(self._loss, has_aux=True), params, state.step)

        if (parts := self.config.train.accumulate) == 1:
            gradients, (metrics, statistics) = gradient(statistics, batch, rows)
        else:

            def add(carry: tuple[Any, Variables], part: Any) -> tuple[Any, Metrics]:
                gradients, (metrics, statistics) = gradient(carry[1], *part)
                return (optax.tree.add_scale(carry[0], 1 / parts, gradients), statistics), metrics

            # Every part takes rows from every device, so that no example changes device.
            dealt = jax.tree.map(
                lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), (batch, rows)
            )
            start = (optax.tree.zeros_like(params), statistics)
            (gradients, statistics), each = jax.lax.scan(add, start, dealt)
            metrics = jax.tree.map(jnp.mean, each)
        if self.axis_name:
            gradients, metrics = jax.lax.pmean((gradients, metrics), self.axis_name)
        return gradients, metrics, statistics

    def _initial_variables(self) -> Variables:
        inputs = blank_batch(self.config.features.spec).inputs
        forecast, created = self.model.init_with_output(self._key(0), inputs, training=False)
        check_forecast(self.config, forecast)
        return dict(created)

    def _is_frozen(self, path: str) -> bool:
        is_pretrained = paths.matches(path, self.config.model.pretrained)
        return bool(self.config.train.pretrain_steps) and is_pretrained != self.is_pretraining

    def _where_frozen(self, function: Callable[[Array], Array], params: Any) -> Any:
        return jax.tree.map_with_path(
            lambda path, x: function(x) if self._is_frozen(paths.name_of(path)) else x, params
        )

    def _loss(
        self,
        params: Any,
        step: Array,
        statistics: Variables,
        batch: Any,
        rows: Int[Array, "batch"],
    ) -> tuple[Array, tuple[Metrics, Variables]]:
        if batch.future is None:
            raise ValueError("Training needs a batch that was built with its future.")
        params = self._where_frozen(jax.lax.stop_gradient, params)
        # Flax draws from `params` for any other stream that a module asks for.
        with nn.intercept_methods(LayerRules(rows, self.axis_name, self.config.train.dtype)):
            forecast, updated = self.model.apply(
                {**statistics, "params": params},
                batch.inputs,
                training=True,
                rngs=dict.fromkeys(("dropout", "params"), self._key(step + 1)),
                mutable=list(statistics),
            )
        draws = jax.vmap(jax.random.uniform)(self._keys(step, rows))
        terms = losses(forecast, batch.inputs.target, batch.future, self.config.loss, draws)
        means = jax.tree.map(jnp.mean, terms)
        if self.is_pretraining:
            means["loss"] = means["auxiliary"]
        return means["loss"], (means, dict(updated))

    def _keys(self, step: Array, rows: Int[Array, "batch"]) -> Array:
        """By each example's place, so that draws do not depend on how the batch is split."""
        return jax.vmap(jax.random.fold_in, (None, 0))(self._key(step + 1), rows)

    def _key(self, step: Array | int) -> Array:
        return jax.random.fold_in(jax.random.key(self.config.seed), step)
