"""Small dense layers that encoders and decoders share."""

from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Activation = Literal["relu", "elu"]
ACTIVATIONS = {"relu": nn.relu, "elu": nn.elu}

_EXACT: dict[str, Any] = {"dtype": jnp.float32, "precision": jax.lax.Precision.HIGHEST}
_NEAR_ZERO = nn.initializers.variance_scaling(0.01, "fan_in", "truncated_normal")


def output_layer(
    shape: tuple[int, ...],
    name: str,
    use_bias: bool = True,
    start: nn.initializers.Initializer = _NEAR_ZERO,
) -> nn.Module:
    """Returns a layer that starts near zero, and computes in float32 whatever the others do."""
    return nn.DenseGeneral(shape, use_bias=use_bias, kernel_init=start, name=name, **_EXACT)


class ModeDense(nn.Module):
    """A dense layer with weights of its own for each mode."""

    shape: tuple[int, ...]
    is_output: bool = False

    @nn.compact
    def __call__(self, features: Float[Array, "batch modes width"]) -> Array:
        def each_mode(layer: nn.Module, column: Array) -> Array:
            return layer(column)

        apply = nn.vmap(
            each_mode,
            in_axes=1,
            out_axes=1,
            variable_axes={"params": 0},
            split_rngs={"params": True},
        )
        if self.is_output:
            return apply(output_layer(self.shape, "dense"), features)
        return apply(nn.DenseGeneral(self.shape, name="dense"), features)


class Mlp(nn.Module):
    widths: tuple[int, ...]
    outputs: int

    @nn.compact
    def __call__(self, hidden: Float[Array, "*batch width"]) -> Float[Array, "*batch outputs"]:
        for number, width in enumerate(self.widths, 1):
            hidden = nn.relu(nn.Dense(width, name=f"hidden{number}")(hidden))
        return nn.Dense(self.outputs, name="output", **_EXACT)(hidden)
