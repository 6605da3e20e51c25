"""Attention of one query over a set of cells."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float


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
