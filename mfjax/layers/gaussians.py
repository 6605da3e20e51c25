"""Covariances of positions, from a network's free outputs."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# These bounds keep the likelihood finite for a forecast that is exactly right.
_LEAST_DEVIATION_M = 0.05
_MAX_CORRELATION = 0.95
_DEVIATION_GROWTH_MPS = 1.0


def covariances(
    outputs: Float[Array, "*modes steps 3"], times_s: Float[np.ndarray, "steps"]
) -> Float[Array, "*modes steps 2 2"]:
    """Reads two deviations and a correlation. Outputs near 0 give a spread that grows with time."""
    scale_m = (_DEVIATION_GROWTH_MPS * times_s[:, None]).astype(np.float32)
    deviation_m = _LEAST_DEVIATION_M + scale_m * nn.softplus(outputs[..., :2])
    correlation = _MAX_CORRELATION * jnp.tanh(outputs[..., 2, None, None])
    products_m2 = deviation_m[..., :, None] * deviation_m[..., None, :]
    return products_m2 * jnp.where(np.eye(2, dtype=bool), 1.0, correlation)
