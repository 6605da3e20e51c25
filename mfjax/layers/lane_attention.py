"""Attention over lanes, as Dsouza (2021, section 5.1) proposes."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.features.lanes import Lines
from mfjax.layers.attention import masked_softmax
from mfjax.layers.base import Layer
from mfjax.layers.decoders import Features
from mfjax.layers.tracks import POSITION_SCALE_M


class LaneAttention(Layer):
    """Each mode attends to the nearby pieces of lane with a query of its own.

    So one may keep to the target's lane while another takes the next. With no lanes it reads zeros.
    """

    modes: int
    width: int

    @nn.compact
    def __call__(self, features: Features, lanes: Lines) -> Float[Array, "batch modes width"]:
        xy = jnp.where(lanes.valid[..., None, None], lanes.xy_m, 0.0) / POSITION_SCALE_M
        pieces = jnp.concatenate([xy, jnp.diff(xy, axis=2)], axis=2).reshape(*xy.shape[:2], -1)
        pieces = nn.relu(nn.Dense(self.width, name="pieces", **self._dtypes)(pieces))
        keys = nn.Dense(self.width, use_bias=False, name="key", **self._dtypes)(pieces)
        queries = nn.Dense(self.width, name="query", **self._dtypes)(features)
        queries += self._param("modes", nn.initializers.normal(1.0), (self.modes, self.width))
        scores = queries @ keys.swapaxes(1, 2) / self.width**0.5
        read = masked_softmax(scores, lanes.valid[:, None]) @ pieces
        features = jnp.broadcast_to(features, (*read.shape[:2], features.shape[-1]))
        return jnp.concatenate([features, read], axis=-1)
