"""LSTMs over sequences with gaps."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Carry = tuple[Array, Array]  # The cell state and the hidden state.
_MOST_STEPS_UNROLLED = 5


def run_lstm(
    cell: nn.OptimizedLSTMCell,
    inputs: Float[Array, "*batch steps features"],
    valid: Bool[Array, "*batch steps"] | None = None,
    carry: Carry | None = None,
) -> tuple[Carry, Float[Array, "*batch steps width"]]:
    """Returns the last state and each step's hidden state. A masked step changes neither."""

    def step(cell: nn.Module, carry: Carry, x: Array, is_valid: Array) -> tuple[Carry, Array]:
        updated, _ = cell(carry, jnp.where(is_valid, x, 0.0))
        carry = jax.tree.map(lambda new, old: jnp.where(is_valid, new, old), updated, carry)
        return carry, carry[1]

    # A loop's gradient copies every stacked gate at each step, which a short one can do without.
    unroll = steps if 0 < (steps := inputs.shape[-2]) <= _MOST_STEPS_UNROLLED else 1
    scan = nn.scan(step, variable_broadcast="params", split_rngs={"params": False}, unroll=unroll)
    zeros = jnp.zeros((*inputs.shape[:-2], cell.features), jnp.float32)
    valid = jnp.ones(inputs.shape[:-1], bool) if valid is None else valid
    by_step = (jnp.moveaxis(array, -2, 0) for array in (inputs, valid[..., None]))
    carry, hidden = scan(cell, carry or (zeros, zeros), *by_step)
    return carry, jnp.moveaxis(hidden, 0, -2)
