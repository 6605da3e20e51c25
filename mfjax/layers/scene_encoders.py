"""Encoders of a scene's elements. Each sees one track, or one piece of map, in its own frame."""

from typing import NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.features.agent_frames import Pasts
from input_pipeline.features.map_pieces import PIECE_M, Pieces
from input_pipeline.scene import AgentClass
from mfjax.layers.base import Layer

# Classes that few data sets tell apart share a kind.
_KINDS = (
    (AgentClass.UNKNOWN,),
    (AgentClass.CAR, AgentClass.EMERGENCY_VEHICLE, AgentClass.MOTORCYCLE),
    (AgentClass.TRUCK, AgentClass.BUS, AgentClass.TRAILER, AgentClass.CONSTRUCTION_VEHICLE),
    (AgentClass.BICYCLE,),
    (AgentClass.PEDESTRIAN, AgentClass.ANIMAL),
    (AgentClass.OBJECT,),
)
_IS_KIND = np.array([[each in kind for kind in _KINDS] for each in AgentClass], np.float32)
_IS_KIND[list(_KINDS[2] + _KINDS[5]), 1] = 1  # Rare kinds start from what is known of cars.
_SPANS_S = (0.2, 0.5, 1.0)


class Tokens(NamedTuple):
    """Encoded elements of a scene.

    Attributes:
        outline_m: Two points in each one's own frame: a piece's ends, or where an agent would be a
            second before and after the present.
    """

    features: Float[Array, "*elements width"]
    outline_m: Float[Array, "*elements 2 2"]


def deviations(pasts: Pasts, window: Window) -> Float[Array, "*agents steps 2"]:
    """Returns how far each past position is from that of a constant velocity, or 0 if unseen."""
    chex.assert_shape(pasts.xy_m, (..., window.history_steps, 2))
    steady_m = pasts.velocity_mps[..., None, :] * window.history_times_s[:, None]
    return jnp.where(pasts.valid[..., None], pasts.xy_m - steady_m, 0.0)


class TrackEncoder(Layer):
    """Encodes each agent's past and class with two dense layers.

    It reads how the past departs from a constant velocity, which steps were seen, and how rough
    the track is, so that it can tell a manoeuvre from noise.

    Examples:
        >>> encoder = mfjax.layers.TrackEncoder(width=32, window=features.window)
        >>> tokens, _ = encoder.init_with_output(key, graph.agents)
        >>> tokens.features.shape  # Batch, agents, width.
        (4, 32, 32)
    """

    width: int
    window: Window

    @nn.compact
    def __call__(self, pasts: Pasts) -> Tokens:
        hidden = nn.Dense(self.width, name="hidden", **self._dtypes)(self._described(pasts))
        encoded = nn.Dense(self.width, name="output", **self._dtypes)(nn.relu(hidden))
        return Tokens(encoded, jnp.stack([-pasts.velocity_mps, pasts.velocity_mps], axis=-2))

    @nn.nowrap
    def _described(self, pasts: Pasts) -> Array:
        # With x and y apart, time is the last axis, which a CPU works through fastest.
        off_m = jnp.swapaxes(deviations(pasts, self.window), -1, -2)
        valid, lead = pasts.valid[..., None, :], pasts.facing.shape
        parts = [squashed(off_m, 0.5).reshape(*lead, -1), pasts.valid - 1.0]
        for span_s in _SPANS_S:
            lag = max(round(span_s * self.window.rate_hz), 1)
            # The newest step is always one of those that are compared.
            at_m, seen = off_m[..., ::-lag], valid[..., ::-lag]
            change_mps = jnp.diff(at_m) * (seen[..., 1:] & seen[..., :-1]) / span_s
            parts.append(squashed(change_mps, 0.3).reshape(*lead, -1))
            parts.append(_roughness(at_m, seen))
        speed_mps = jnp.linalg.norm(pasts.velocity_mps, axis=-1, keepdims=True)
        parts += [
            _roughness(off_m, valid),
            2 * squashed(pasts.velocity_mps, 0.5),
            *(2 * speed_mps / (speed_mps + scale) - 1 for scale in (0.2, 1.5, 6.0)),
            jnp.minimum(speed_mps, 45.0) / 10,
            pasts.facing[..., None],
            2 * jnp.asarray(_IS_KIND)[pasts.classes],
        ]
        return jax.lax.stop_gradient(jnp.concatenate(parts, axis=-1))


class MapEncoder(Layer):
    """Encodes the shape and kind of each piece of a map with two dense layers.

    Examples:
        >>> tokens, _ = mfjax.layers.MapEncoder(width=32).init_with_output(key, graph.pieces)
        >>> tokens.features.shape  # Batch, pieces, width.
        (4, 96, 32)
    """

    width: int

    @nn.compact
    def __call__(self, pieces: Pieces) -> Tokens:
        chex.assert_shape(pieces.xy_m, (*pieces.is_lane.shape, None, 2))
        along_m, across_m = jnp.unstack(pieces.xy_m, axis=-1)
        kind = jnp.where(pieces.is_lane, 1.0, -1.0)[..., None]
        shape = jnp.concatenate([along_m * (2 / PIECE_M), across_m, kind], axis=-1)
        hidden = nn.relu(nn.Dense(self.width // 2, name="hidden", **self._dtypes)(shape))
        encoded = nn.Dense(self.width, name="output", **self._dtypes)(hidden)
        ends_m = jnp.stack([pieces.xy_m[..., 0, :], pieces.xy_m[..., -1, :]], axis=-2)
        return Tokens(encoded, ends_m)


def squashed(values: Array, scale: float) -> Array:
    """Linear up to about `scale`, and then like a square root, so that no fault swamps the rest."""
    return values * jax.lax.rsqrt(scale * (scale + abs(values)))


def _roughness(off_m: Float[Array, "*agents 2 steps"], valid: Array) -> Float[Array, "*agents 2"]:
    """Returns the logarithm of the mean second difference on each axis, near 0 for 5 cm."""
    is_known = valid[..., 2:] & valid[..., 1:-1] & valid[..., :-2]
    bends_m = abs(off_m[..., 2:] - 2 * off_m[..., 1:-1] + off_m[..., :-2]) * is_known
    mean_m = bends_m.sum(axis=-1) / jnp.maximum(is_known.sum(axis=-1), 1)
    return jnp.log((mean_m + 0.01) / 0.05)
