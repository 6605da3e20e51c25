"""How the target, its neighbours and the map come together into what a decoder reads."""

import dataclasses
import math
from typing import Literal, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.features.batch import Inputs
from mfjax.layers.attention import AdditiveAttention, MultiHeadAttention, TransformerBlock
from mfjax.layers.dense import ACTIVATIONS, Activation
from mfjax.layers.neighbour_attention import NeighbourAttention
from mfjax.layers.resnet import ConvNorm, Norm
from mfjax.layers.social_grid import Grid

_ON_GRID = ("average", "additive", "multi_head", "vit")


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteractionConfig:
    """The first four kinds work on the map's grid. The others pool the map to one vector.

    Attributes:
        width: That of the grid's conv-BatchNorm layers, or of the dense layer on a pooled map,
            which 0 leaves out.
        convolutions: How many conv-BatchNorm layers there are. The first has `stride`.
        depth: The number of blocks of `vit`.
    """

    kind: Literal[
        "average",
        "additive",
        "multi_head",
        "vit",
        "none",
        "distance",
        "learnt_distance",
        "distance_and_area",
    ] = "multi_head"
    width: int = 256
    convolutions: int = 2
    stride: int = 2
    dilation: int = 1
    norm: Norm = "batch"
    head_width: int = 64
    depth: int = 2

    def __post_init__(self) -> None:
        require_positive(self, "stride", "dilation", "head_width", "depth")
        require_non_negative(self, "width", "convolutions")
        if self.is_on_grid and self.convolutions:
            require_positive(self, "width")
        elif self.dilation > 1:
            raise InputError(f"{self.kind} has no convolutions here to dilate. Set dilation to 1.")

    @property
    def is_on_grid(self) -> bool:
        return self.kind in _ON_GRID


class Encoded(NamedTuple):
    target: Float[Array, "batch width"]
    neighbours: Float[Array, "batch agents width"]
    map: Float[Array, "batch rows columns channels"] | None


class Context(NamedTuple):
    """What a decoder reads: one vector for all the modes, or one for each."""

    features: Float[Array, "batch #modes width"]
    attention: Float[Array, "batch #modes rows columns"] | None = None


class GridInteraction(nn.Module):
    """Dsouza's (2021, section 3.3): convolutions over the map and the agents on it, then a sum."""

    config: InteractionConfig
    grid: Grid
    modes: int
    dropout: float

    @nn.compact
    def __call__(self, inputs: Inputs, encoded: Encoded, training: bool) -> Context:
        config = self.config
        grid, (row, column) = self._mix(inputs, encoded, training)
        batch, rows, columns, width = grid.shape
        if config.kind != "average":
            # A weighted sum of cells would otherwise lose where each of them lies.
            grid += self.param("positions", nn.initializers.normal(0.5), grid.shape[1:])
        query = jnp.concatenate([encoded.target, grid[:, row, column]], axis=-1)
        cells, weights = grid.reshape(batch, rows * columns, width), None
        match config.kind:
            case "average":
                contexts = cells.mean(axis=1, keepdims=True)
            case "additive":
                additive = AdditiveAttention(config.head_width, name="attention")
                contexts, weights = additive(query, cells)
            case "multi_head":
                multi_head = MultiHeadAttention(self.modes, config.head_width, name="attention")
                contexts, weights = multi_head(query, cells)
            case _:
                contexts = self._transform(query, cells, row * columns + column)
        queries = query[:, None].repeat(contexts.shape[1], axis=1)
        maps = None if weights is None else weights.reshape(batch, -1, rows, columns)
        return Context(jnp.concatenate([queries, contexts], axis=-1), maps)

    @nn.nowrap
    def _mix(
        self, inputs: Inputs, encoded: Encoded, training: bool
    ) -> tuple[Array, tuple[int, int]]:
        """Returns the grid of map and neighbours, and the target's cell in it."""
        assert encoded.map is not None
        assert inputs.neighbours is not None
        config, others = self.config, inputs.neighbours
        social = self.grid.scatter(encoded.neighbours, others.xy_m[:, :, -1], others.valid[..., -1])
        grid = jnp.concatenate([encoded.map, social.astype(encoded.map.dtype)], axis=-1)
        strides = [config.stride, *[1] * config.convolutions][: config.convolutions]
        for number, stride in enumerate(strides, 1):
            mix = ConvNorm(
                config.width, 3, stride, config.norm, dilation=config.dilation, name=f"mix{number}"
            )
            grid = nn.relu(mix(grid, training))
        shrunk = Grid(self.grid.raster, self.grid.stride * math.prod(strides))
        return nn.Dropout(self.dropout, deterministic=not training)(grid), shrunk.target_cell

    @nn.nowrap
    def _transform(self, query: Array, cells: Array, own_cell: int) -> Array:
        width, head_width = cells.shape[-1], self.config.head_width
        is_own = (jnp.arange(cells.shape[1]) == own_cell)[:, None]
        cells = jnp.where(is_own, nn.Dense(width, name="merge")(query)[:, None], cells)
        for number in range(1, self.config.depth + 1):
            heads = max(width // head_width, 1)
            cells = TransformerBlock(heads, head_width, name=f"transformer{number}")(cells)
        return nn.LayerNorm(name="transformer_norm")(cells[:, own_cell, None])


class PooledInteraction(nn.Module):
    """Joins the target, the average of the map's grid, and any attention over the neighbours."""

    config: InteractionConfig
    activation: Activation
    dropout: float

    @nn.compact
    def __call__(self, inputs: Inputs, encoded: Encoded, training: bool) -> Context:
        config, parts = self.config, [encoded.target]
        if encoded.map is not None:
            pooled = encoded.map.mean(axis=(1, 2))
            if config.width:
                pooled = ACTIVATIONS[self.activation](nn.Dense(config.width, name="map")(pooled))
            parts.append(nn.Dropout(self.dropout, deterministic=not training)(pooled))
        if config.kind != "none":
            assert inputs.neighbours is not None
            attention = NeighbourAttention(
                learnt=config.kind != "distance",
                by_area=config.kind == "distance_and_area",
                name="attention",
            )
            parts.append(attention(inputs.target, inputs.neighbours, encoded.neighbours))
        return Context(jnp.concatenate(parts, axis=-1)[:, None])
