"""How the target, its neighbours and the map come together into what a decoder reads."""

import math
from typing import Literal, NamedTuple, get_args

import chex
import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.features.batch import Inputs
from input_pipeline.features.spec import RasterSpec
from mfjax.layers.attention import AdditiveAttention, MultiHeadAttention, TransformerBlock
from mfjax.layers.base import Activation, Layer, require_choices
from mfjax.layers.encoders import Encoded
from mfjax.layers.neighbour_attention import NeighbourAttention
from mfjax.layers.resnet import ConvNorm, Norm
from mfjax.layers.social_grid import Grid

GridKind = Literal["average", "additive", "multi_head", "vit"]
PooledKind = Literal["none", "distance", "learnt_distance", "distance_and_area"]


class Context(NamedTuple):
    """What an interaction returns.

    Attributes:
        features: What a decoder reads: one vector for all the modes, or one for each.
        attention: The weights over the cells of the map's grid, where there are any.
    """

    features: Float[Array, "batch #modes width"]
    attention: Float[Array, "batch #modes rows columns"] | None = None


class GridInteraction(Layer):
    """The attention of Dsouza (2021, section 3.3), over a grid of the map and the agents on it.

    Each neighbour's encoding is added to its cell, beside the map's features, and convolutions mix
    them. The query q is the target's encoding and its own cell. A context is [q, sum_c a_c v_c]
    over the cells c, whose weights a depend on `kind`.

    Attributes:
        raster: The view that the map's grid covers.
        map_stride: The side of a cell of that grid in pixels, such as `ResNet.stride`.
        kind: `average` weighs all cells alike. `additive` and `multi_head` are those layers. `vit`
            runs a Transformer over the cells, and reads the target's.
        modes: How many heads, and so contexts, `multi_head` has. The others give one context.
        width: The width of the convolutions.
        stride: The stride of the first convolution.
        depth: The number of blocks of `vit`.

    Examples:
        >>> encoded = mfjax.layers.Encoded(
        ...     jnp.ones((4, 16)), jnp.ones((4, 8, 16)), map=jnp.ones((4, 8, 8, 8))
        ... )
        >>> layer = mfjax.layers.GridInteraction(features.raster, map_stride=4, modes=6, width=8)
        >>> context, variables = layer.init_with_output(key, batch.inputs, encoded)
        >>> context.features.shape, context.attention.shape
        ((4, 6, 88), (4, 6, 4, 4))
    """

    raster: RasterSpec
    map_stride: int
    kind: GridKind = "multi_head"
    modes: int = 1
    width: int = 256
    num_convs: int = 2
    stride: int = 2
    dilation: int = 1
    norm: Norm = "batch"
    head_width: int = 64
    depth: int = 2
    dropout: float = 0.0

    @nn.compact
    def __call__(self, inputs: Inputs, encoded: Encoded, training: bool = False) -> Context:
        require_choices(self, kind=get_args(GridKind))
        grid, (row, column) = self._mix(inputs, encoded, training)
        batch, rows, columns, width = grid.shape
        if self.kind != "average":
            # A weighted sum of cells would otherwise lose where each of them lies.
            grid += self._param("positions", nn.initializers.normal(0.5), grid.shape[1:])
        query = jnp.concatenate([encoded.target, grid[:, row, column]], axis=-1)
        cells, weights = grid.reshape(batch, rows * columns, width), None
        match self.kind:
            case "average":
                contexts = cells.mean(axis=1, keepdims=True)
            case "additive":
                additive = AdditiveAttention(self.head_width, name="attention", **self._dtypes)
                contexts, weights = additive(query, cells)
            case "multi_head":
                multi_head = MultiHeadAttention(
                    self.modes, self.head_width, name="attention", **self._dtypes
                )
                contexts, weights = multi_head(query, cells)
            case _:
                contexts = self._transform(query, cells, row * columns + column)
        queries = query[:, None].repeat(contexts.shape[1], axis=1)
        maps = None if weights is None else weights.reshape(batch, -1, rows, columns)
        return Context(self._cast(jnp.concatenate([queries, contexts], axis=-1)), maps)

    @nn.nowrap
    def _mix(
        self, inputs: Inputs, encoded: Encoded, training: bool
    ) -> tuple[Array, tuple[int, int]]:
        """Returns the grid of map and neighbours, and the target's cell in it."""
        others, cells = inputs.neighbours, Grid(self.raster, self.map_stride)
        if encoded.map is None or others is None:
            raise ValueError("GridInteraction needs an encoded map, and inputs with neighbours.")
        chex.assert_shape(encoded.map, (len(encoded.target), *cells.shape, None))
        chex.assert_shape(encoded.neighbours, (*others.classes.shape, None))
        social = cells.scatter(
            self._cast(encoded.neighbours), others.xy_m[:, :, -1], others.valid[..., -1]
        )
        grid = jnp.concatenate([encoded.map, social.astype(encoded.map.dtype)], axis=-1)
        strides = [self.stride, *[1] * self.num_convs][: self.num_convs]
        for number, stride in enumerate(strides, 1):
            mix = ConvNorm(
                self.width,
                3,
                stride,
                self.norm,
                dilation=self.dilation,
                name=f"mix{number}",
                **self._dtypes,
            )
            grid = nn.relu(mix(grid, training))
        shrunk = Grid(self.raster, self.map_stride * math.prod(strides))
        return nn.Dropout(self.dropout, deterministic=not training)(grid), shrunk.target_cell

    @nn.nowrap
    def _transform(self, query: Array, cells: Array, own_cell: int) -> Array:
        width, head_width = cells.shape[-1], self.head_width
        is_own = (jnp.arange(cells.shape[1]) == own_cell)[:, None]
        cells = jnp.where(
            is_own, nn.Dense(width, name="merge", **self._dtypes)(query)[:, None], cells
        )
        for number in range(1, self.depth + 1):
            heads = max(width // head_width, 1)
            cells = TransformerBlock(
                heads, head_width, name=f"transformer{number}", **self._dtypes
            )(cells)
        return nn.LayerNorm(name="transformer_norm", **self._dtypes)(cells[:, own_cell, None])


class PooledInteraction(Layer):
    """One context of the target, the mean of the map's grid, and attention over the neighbours.

    As in Pathiraja et al. (III-D), neighbour j gets the weight softmax_j(10 / (1 + d_j)), where d_j
    is its distance in metres.

    Attributes:
        kind: With `learnt_distance` each channel learns a factor on that score. `distance_and_area`
            adds a second sum, scored by the ratio of the agents' areas. `none` has no neighbours.
        map_width: The width of a dense layer on the pooled map, or 0 for none.
        activation: That layer's activation.
        dropout: The rate on the pooled map.

    Examples:
        >>> encoded = mfjax.layers.Encoded(jnp.ones((4, 16)), jnp.ones((4, 8, 16)), map=None)
        >>> layer = mfjax.layers.PooledInteraction(kind="distance")
        >>> layer.init_with_output(key, batch.inputs, encoded)[0].features.shape
        (4, 1, 32)
    """

    kind: PooledKind = "distance"
    map_width: int = 256
    activation: Activation = nn.relu
    dropout: float = 0.0

    @nn.compact
    def __call__(self, inputs: Inputs, encoded: Encoded, training: bool = False) -> Context:
        require_choices(self, kind=get_args(PooledKind))
        chex.assert_rank(encoded.target, 2)
        parts = [encoded.target]
        if encoded.map is not None:
            pooled = encoded.map.mean(axis=(1, 2))
            if self.map_width:
                pooled = self.activation(
                    nn.Dense(self.map_width, name="map", **self._dtypes)(pooled)
                )
            parts.append(nn.Dropout(self.dropout, deterministic=not training)(pooled))
        if self.kind != "none":
            if inputs.neighbours is None:
                raise ValueError(f"{self.kind} needs inputs with neighbours. Or set kind='none'.")
            chex.assert_shape(encoded.neighbours, (*inputs.neighbours.classes.shape, None))
            attention = NeighbourAttention(
                learnt=self.kind != "distance",
                by_area=self.kind == "distance_and_area",
                name="attention",
                **self._dtypes,
            )
            parts.append(attention(inputs.target, inputs.neighbours, encoded.neighbours))
        return Context(self._cast(jnp.concatenate(parts, axis=-1)[:, None]))
