"""Encoders of agents' histories."""

import dataclasses
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from input_pipeline.errors import require_non_negative, require_positive
from input_pipeline.features.batch import History
from input_pipeline.scene import AgentClass
from mfjax.layers.dense import ACTIVATIONS, Activation
from mfjax.layers.recurrent import run_lstm

# Typical sizes in town traffic. Constants, so that no input depends on a data set's statistics.
POSITION_SCALE_M, SPEED_SCALE_MPS = 10.0, 5.0
_KINEMATICS_SCALES = np.array([SPEED_SCALE_MPS, 1.5, 0.15], np.float32)
_SIZE_SCALES_M = np.array([5.0, 2.0], np.float32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class EncoderConfig:
    """How a track becomes a vector.

    Attributes:
        kind: `present` passes on just the present speed, acceleration and yaw rate.
        layers: How many LSTMs are stacked.
        input_width: That of a convolution over time before the LSTMs, or 0 for none.
        input_steps: How many steps that convolution spans. At 1 it is a dense layer.
        properties: Whether the decoder also gets the target's class, length and width.
    """

    kind: Literal["lstm", "present", "none"] = "lstm"
    layers: int = 1
    input_width: int = 0
    input_steps: int = 3
    properties: bool = False

    def __post_init__(self) -> None:
        require_positive(self, "layers", "input_steps")
        require_non_negative(self, "input_width")


class SequenceEncoder(nn.Module):
    """Returns the last hidden state of a stack of LSTMs, passing over masked steps."""

    config: EncoderConfig
    width: int
    activation: Activation = "relu"
    dropout: float = 0.0

    @nn.compact
    def __call__(
        self,
        steps: Float[Array, "*batch steps features"],
        valid: Bool[Array, "*batch steps"],
        training: bool = False,
    ) -> Float[Array, "*batch width"]:
        config = self.config
        if config.input_width:
            conv = nn.Conv(config.input_width, (config.input_steps,), name="conv")
            steps = ACTIVATIONS[self.activation](conv(jnp.where(valid[..., None], steps, 0.0)))
        (_, hidden), steps = run_lstm(nn.OptimizedLSTMCell(self.width, name="cell"), steps, valid)
        for number in range(2, config.layers + 1):
            steps = nn.Dropout(self.dropout, deterministic=not training)(steps)
            cell = nn.OptimizedLSTMCell(self.width, name=f"cell{number}")
            (_, hidden), steps = run_lstm(cell, steps, valid)
        return hidden


def with_target_first(target: History, neighbours: History | None) -> History:
    """Returns all the agents on one axis, so that one pass of an encoder serves them all."""
    agents = jax.tree.map(lambda array: array[:, None], target)
    if neighbours is None:
        return agents
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), agents, neighbours)


def displacements(history: History) -> Float[Array, "*agents steps 2"]:
    """Returns the move from the step before, or 0 unless both steps were observed."""
    moved = history.valid[..., 1:, None] & history.valid[..., :-1, None]
    steps_m = jnp.where(moved, jnp.diff(history.xy_m, axis=-2), 0.0)
    return jnp.concatenate([jnp.zeros_like(history.xy_m[..., :1, :]), steps_m], axis=-2)


def state_features(history: History) -> Float[Array, "*agents steps features"]:
    """Returns position, heading, speed, acceleration and yaw rate near unit scale, with flags."""
    features = [
        history.xy_m / POSITION_SCALE_M,
        jnp.stack([jnp.cos(history.heading_rad), jnp.sin(history.heading_rad)], axis=-1),
        rate_features(history),
        history.kinematics_valid,
    ]
    return jnp.concatenate(features, axis=-1)


def rate_features(history: History) -> Float[Array, "*agents steps 3"]:
    return jnp.where(history.kinematics_valid, history.kinematics / _KINEMATICS_SCALES, 0.0)


def property_features(history: History) -> Float[Array, "*agents features"]:
    classes = jax.nn.one_hot(history.classes, len(AgentClass))
    return jnp.concatenate([classes, history.size_m / _SIZE_SCALES_M], axis=-1)
