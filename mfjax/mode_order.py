"""In which order a model prefers its modes. Benchmarks score the first k."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mfjax.forecast import Forecast

ModeOrder = Literal["probability", "expected_error"]


def order_modes(forecast: Forecast, by: ModeOrder) -> Int[Array, "batch modes"]:
    """Returns the modes' numbers, most preferred first. Ties go to the lower number.

    The most probable modes are often near copies of each other. `expected_error` instead takes
    the forecast itself as the distribution of the future, and each time adds the mode that most
    lowers the expected minADE of those chosen.
    """
    if by == "probability":
        return jnp.argsort(-forecast.logits, axis=-1, stable=True)
    return jax.vmap(_by_expected_error)(forecast.xy_m, jax.nn.softmax(forecast.logits))


def _by_expected_error(xy_m: Array, probabilities: Array) -> Array:
    apart_m = jnp.linalg.norm(xy_m[:, None] - xy_m[None], axis=-1).mean(axis=-1)

    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        nearest_m, taken = carry
        expected_m = (jnp.minimum(apart_m, nearest_m) * probabilities).sum(axis=-1)
        mode = jnp.where(taken, jnp.inf, expected_m).argmin()
        return (jnp.minimum(nearest_m, apart_m[mode]), taken.at[mode].set(True)), mode

    modes = len(probabilities)
    return jax.lax.scan(choose, (jnp.full(modes, jnp.inf), jnp.zeros(modes, bool)), length=modes)[1]
