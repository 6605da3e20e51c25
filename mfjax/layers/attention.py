"""Attention over a set of cells."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class MultiHeadAttention(nn.Module):
    """Scaled dot-product attention whose heads stay apart, so that each can serve one mode."""

    num_heads: int
    head_width: int

    @nn.compact
    def __call__(
        self, query: Float[Array, "batch query"], cells: Float[Array, "batch cells width"]
    ) -> tuple[Float[Array, "batch heads head_width"], Float[Array, "batch heads cells"]]:
        """Returns each head's context, and its weights."""
        heads = (self.num_heads, self.head_width)
        init = nn.initializers.lecun_normal(in_axis=0, out_axis=(1, 2))
        to_key = self.param("key_kernel", init, (cells.shape[-1], *heads))
        to_value = self.param("value_kernel", init, (cells.shape[-1], *heads))
        value_bias = self.param("value_bias", nn.initializers.normal(1.0), heads)
        queries = nn.DenseGeneral(heads, name="query")(query) / self.head_width**0.5
        # With one query a head, projecting the query and the weighted sum gives the same result
        # as projecting every cell to a key and a value, for a small part of the work.
        probes = jnp.einsum("bhd,whd->bhw", queries, to_key)
        weights = nn.softmax(jnp.einsum("bhw,bcw->bhc", probes, cells))
        pooled = jnp.einsum("bhc,bcw->bhw", weights, cells)
        return jnp.einsum("bhw,whd->bhd", pooled, to_value) + value_bias, weights


class AdditiveAttention(nn.Module):
    """Scores each cell with one hidden layer (Bahdanau et al., 2015)."""

    width: int

    @nn.compact
    def __call__(
        self, query: Float[Array, "batch query"], cells: Float[Array, "batch cells width"]
    ) -> tuple[Float[Array, "batch 1 width"], Float[Array, "batch 1 cells"]]:
        """Returns the weighted sum of the cells, and the weights."""
        keys = nn.Dense(self.width, use_bias=False, name="key")(cells)
        hidden = jnp.tanh(keys + nn.Dense(self.width, name="query")(query)[:, None])
        weights = nn.softmax(nn.Dense(1, use_bias=False, name="score")(hidden).swapaxes(1, 2))
        return weights @ cells, weights


class TransformerBlock(nn.Module):
    """The encoder block of the Vision Transformer (Dosovitskiy et al., 2021)."""

    num_heads: int
    head_width: int

    @nn.compact
    def __call__(self, cells: Float[Array, "batch cells width"]) -> Array:
        width = cells.shape[-1]
        attention = nn.MultiHeadDotProductAttention(
            self.num_heads, qkv_features=self.num_heads * self.head_width, name="attention"
        )
        cells += attention(nn.LayerNorm(name="norm1")(cells))
        hidden = nn.gelu(nn.Dense(2 * width, name="hidden")(nn.LayerNorm(name="norm2")(cells)))
        return cells + nn.Dense(width, name="output")(hidden)


def masked_softmax(scores: Array, valid: Bool[Array, "..."], axis: int = -1) -> Array:
    """Returns weights that are 0 where not valid, and all 0 if nothing is."""
    return jnp.where(valid, nn.softmax(jnp.where(valid, scores, -1e9), axis=axis), 0.0)
