"""The training state, and the pure function that advances it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from input_pipeline.features.batch import Batch, Inputs
from mfjax.config.schema import Config
from mfjax.losses import losses
from mfjax.training.layer_rules import LayerRules
from mfjax.training.optimizer import make_optimizer

Variables = dict[str, Any]  # Flax's collections: `params`, and `batch_stats` where there are any.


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
    """A run's pure functions. `config` must have its windows resolved."""

    config: Config

    @functools.cached_property
    def model(self) -> nn.Module:
        return self.config.model.build(self.config.features.spec)

    @functools.cached_property
    def optimizer(self) -> optax.GradientTransformation:
        return make_optimizer(self.config.optimizer, self.config.train.steps)

    def initial_state(self, inputs: Inputs) -> TrainState:
        variables = dict(self.model.init(self._key(0), inputs, training=False))
        zero = jnp.zeros((), jnp.int32)
        return TrainState(zero, variables, self.optimizer.init(variables["params"]), zero)

    def loss(
        self, params: Any, state: TrainState, batch: Batch
    ) -> tuple[Array, tuple[dict[str, Array], Variables]]:
        """Returns the mean loss, with its terms and the model's updated statistics."""
        if batch.future is None:
            raise ValueError("Training needs a batch that was built with its future.")
        with nn.intercept_methods(LayerRules(jnp.arange(len(batch.future.valid)))):
            forecast, statistics = self.model.apply(
                {**state.variables, "params": params},
                batch.inputs,
                training=True,
                rngs={"dropout": self._key(state.step + 1)},
                mutable=["batch_stats"],
            )
        terms = losses(forecast, batch.inputs.target, batch.future, self.config.loss)
        means = jax.tree.map(jnp.mean, terms)
        return means["loss"], (means, dict(statistics))

    def step(self, state: TrainState, batch: Batch) -> tuple[TrainState, dict[str, Array]]:
        params = state.variables["params"]
        gradients, (metrics, statistics) = jax.grad(self.loss, has_aux=True)(params, state, batch)
        updates, optimizer = self.optimizer.update(gradients, state.optimizer, params)
        variables = {**statistics, "params": optax.apply_updates(params, updates)}

        step = state.step + 1
        metrics["gradient_norm"] = optax.tree.norm(gradients)
        is_sound = jnp.isfinite(metrics["loss"] + metrics["gradient_norm"])
        diverged_at = jnp.where(is_sound | (state.diverged_at > 0), state.diverged_at, step)
        return TrainState(step, variables, optimizer, diverged_at), metrics

    def _key(self, step: Array | int) -> Array:
        return jax.random.fold_in(jax.random.key(self.config.seed), step)
