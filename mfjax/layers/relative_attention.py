"""Attention from each agent to the agents and pieces of map near it, by their relative poses."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from input_pipeline.features.scene_graph import Links
from mfjax.layers.base import Layer
from mfjax.layers.scene_encoders import Tokens

STACKED = "stacked_blocks"  # Parameters under this name lead with an axis of layers.
_LOOKS_S = (0.0, 2.5)
_SMALL = nn.initializers.variance_scaling(0.1, "fan_in", "truncated_normal")


class Nearby(NamedTuple):
    """The tokens that are near each agent, with their poses in its frame."""

    tokens: Tokens
    pose: Float[Array, "agents near 4"]
    valid: Bool[Array, "agents near"]

    @classmethod
    def gather(cls, tokens: Tokens, links: Links) -> "Nearby":
        """Takes a batch's tokens and links, and merges the axes of its examples and agents."""
        near = Tokens(*(jax.vmap(operator.getitem)(part, links.index) for part in tokens))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), cls(near, links.pose, links.valid))


class RelativeAttention(Layer):
    """Updates each agent's encoding from what is near it, in a stack of transformer blocks.

    Each near token j is joined once with its pose in the frame of agent i, as
    c_ij = MLP(token_j, pose_ij). Every block then adds sum_j softmax_j(q_i . c_ij) c_ij, for each
    of its heads, and an MLP. The projections of keys and values are folded into those of the query
    and the output, so a pair costs little. A head may also attend to nothing.

    Attributes:
        depth: The number of blocks. Their parameters are stacked, and a scan runs them.
        pair_width: The width of the tokens, and of c.
        dropout: The rate on each block's updates, and the share of near things that are hidden.
        remat: Whether each block is computed again for its gradient, to save memory.

    Examples:
        >>> tokens, _ = mfjax.layers.TrackEncoder(32, features.window).init_with_output(
        ...     key, graph.agents)
        >>> near = mfjax.layers.Nearby.gather(tokens, graph.near_agents)
        >>> own = jax.tree.map(lambda x: x[:, :8].reshape(32, -1), (tokens.features,
        ...     graph.agents.velocity_mps))
        >>> attention = mfjax.layers.RelativeAttention(depth=2, heads=4, pair_width=32)
        >>> attention.init_with_output(key, *own, [near])[0].shape
        (32, 32)
    """

    depth: int
    heads: int
    pair_width: int
    expansion: int = 2
    dropout: float = 0.0
    remat: bool = False

    @nn.compact
    def __call__(
        self,
        agents: Float[Array, "agents width"],
        velocity_mps: Float[Array, "agents 2"],
        nearby: Sequence[Nearby],
        training: bool = False,
    ) -> Float[Array, "agents width"]:
        chex.assert_shape(velocity_mps, (len(agents), 2))
        pairs = []
        for number, near in enumerate(nearby, 1):
            chex.assert_shape(near.tokens.features, (len(agents), None, self.pair_width))
            geometry = jax.lax.stop_gradient(_geometry(near, velocity_mps))
            posed = nn.Dense(self.pair_width, name=f"pose{number}", **self._dtypes)(geometry)
            dense = nn.Dense(self.pair_width, name=f"pair{number}", **self._dtypes)
            pairs.append(nn.relu(dense(nn.relu(posed + near.tokens.features))))
        valid = jnp.concatenate([near.valid for near in nearby], axis=1)
        if training and self.dropout:
            valid &= nn.Dropout(self.dropout, deterministic=False)(jnp.ones(valid.shape)) > 0

        stack = nn.scan(
            nn.remat(_Block, prevent_cse=False) if self.remat else _Block,
            variable_axes={"params": 0},
            split_rngs={"params": True, "dropout": True},
            in_axes=nn.broadcast,
            length=self.depth,
            unroll=1 if self.remat else self.depth,
        )
        settings = (self.heads, self.expansion, self.dropout if training else 0.0)
        block = stack(*settings, name=STACKED, **self._dtypes)
        return block(self._cast(agents), jnp.concatenate(pairs, axis=1), valid)[0]


class _Block(Layer):
    heads: int
    expansion: int
    dropout: float

    @nn.compact
    def __call__(
        self,
        agents: Float[Array, "agents width"],
        pairs: Float[Array, "agents near pair"],
        valid: Bool[Array, "agents near"],
    ) -> tuple[Array, None]:
        (count, width), pair_width = agents.shape, pairs.shape[-1]
        query = self._dense(self.heads * pair_width, "query")(self._norm("norm1")(agents))
        query = query.reshape(count, self.heads, pair_width) * pair_width**-0.5
        scores = jnp.einsum("ahc,anc->ahn", query, pairs).astype(jnp.float32)
        scores = jnp.where(valid[:, None], scores, -1e9)
        top = jax.lax.stop_gradient(scores.max(axis=-1, keepdims=True, initial=0.0))
        weights = jnp.exp(scores - top)
        weights /= weights.sum(axis=-1, keepdims=True) + jnp.exp(-top)
        read = jnp.einsum("ahn,anc->ahc", weights.astype(pairs.dtype), pairs).reshape(count, -1)
        agents += self._dropped(self._dense(width, "output", kernel_init=_SMALL)(read))

        hidden = self._dense(self.expansion * width, "widen")(self._norm("norm2")(agents))
        update = self._dense(width, "narrow", kernel_init=_SMALL)(nn.relu(hidden))
        return agents + self._dropped(update), None

    @nn.nowrap
    def _dense(self, width: int, name: str, **settings: Any) -> nn.Dense:
        return nn.Dense(width, name=name, **settings, **self._dtypes)

    @nn.nowrap
    def _norm(self, name: str) -> nn.RMSNorm:
        return nn.RMSNorm(name=name, **self._dtypes)

    @nn.nowrap
    def _dropped(self, update: Array) -> Array:
        return nn.Dropout(self.dropout, deterministic=False)(update) if self.dropout else update


def _geometry(near: Nearby, velocity_mps: Array) -> Float[Array, "agents near features"]:
    """Describes where each near thing lies, from the agent and from where it is bound."""
    x, y, cos, sin = jnp.unstack(near.pose, axis=-1)
    ends = []
    for point in jnp.unstack(near.tokens.outline_m, axis=-2):
        along, across = jnp.unstack(point, axis=-1)
        ends.append((x + cos * along - sin * across, y + sin * along + cos * across))
    (x0, y0), (x1, y1) = ends
    dx, dy = x1 - x0, y1 - y0
    vx, vy = velocity_mps[:, :1], velocity_mps[:, 1:]
    # For an agent, half its outline is its velocity.
    parts = [cos, 2 * sin, *_polar(x, y, 20.0), *_polar(dx / 2 - vx, dy / 2 - vy, 3.0)]
    parts += [y0 / (abs(y0) + 3), y1 / (abs(y1) + 3), x / (abs(x) + 2 * abs(vx) + 3)]
    for look_s in _LOOKS_S:
        from_x, from_y = x0 - look_s * vx, y0 - look_s * vy
        share = jnp.clip(-(from_x * dx + from_y * dy) / (dx**2 + dy**2 + 1e-3), 0, 1)
        parts += _polar(from_x + share * dx, from_y + share * dy, 3.0)
    return jnp.stack(parts, axis=-1)


def _polar(x: Array, y: Array, scale: float) -> list[Array]:
    """Returns a vector shrunk into a disc, and its nearness. `scale` is halfway out."""
    nearness = scale / (jnp.sqrt(x**2 + y**2) + scale)
    return [2 * x * nearness / scale, 2 * y * nearness / scale, 4 * nearness - 2]
