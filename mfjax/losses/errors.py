"""How far each mode is from the truth."""

from typing import Literal, get_args

import chex
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from input_pipeline.errors import unknown_name

ErrorKind = Literal["squared", "distance", "smooth_l1", "l1", "rmse"]
# Rounds off the distance's tip, where its gradient would be undefined.
_SOFTENING_M = 0.05
_DEGREES_OF_FREEDOM = 4  # A Gaussian's spread would be set by the few tracks that leap.


def path_error(
    xy_m: Float[Array, "batch modes steps 2"],
    true_xy_m: Float[Array, "batch steps 2"],
    valid: Bool[Array, "batch steps"],
    kind: ErrorKind,
) -> Float[Array, "batch modes"]:
    """Returns each mode's mean error over the valid steps, and 0 where there are none."""
    offset_m = offsets(xy_m, true_xy_m, valid)
    match kind:
        case "squared":
            error = jnp.square(offset_m).sum(axis=-1)
        case "distance":
            error = soft_length(offset_m)
        case "smooth_l1":
            error = optax.huber_loss(offset_m).mean(axis=-1)
        case "l1":
            error = abs(offset_m).mean(axis=-1)
        case "rmse":
            mean_m2 = mean_over_steps(jnp.square(offset_m).mean(axis=-1), valid)
            return jnp.sqrt(mean_m2 + _SOFTENING_M**2) - _SOFTENING_M
        case _:
            raise unknown_name("error", kind, get_args(ErrorKind))
    return mean_over_steps(error, valid)


def gaussian_error(
    xy_m: Float[Array, "batch modes steps 2"],
    covariance_m2: Float[Array, "batch modes steps 2 2"],
    true_xy_m: Float[Array, "batch steps 2"],
    valid: Bool[Array, "batch steps"],
) -> Float[Array, "batch modes"]:
    """Returns the mean over the valid steps of -ln N(truth | position, covariance)."""
    return mean_over_steps(gaussian_step_errors(xy_m, covariance_m2, true_xy_m, valid), valid)


def gaussian_step_errors(
    xy_m: Array, covariance_m2: Array, true_xy_m: Array, valid: Array
) -> Float[Array, "batch modes steps"]:
    squared, determinant = _mahalanobis(offsets(xy_m, true_xy_m, valid), covariance_m2)
    return (squared + jnp.log(determinant)) / 2 + jnp.log(2 * jnp.pi)


def student_mixture_error(
    xy_m: Float[Array, "batch modes steps 2"],
    covariance_m2: Float[Array, "batch modes steps 2 2"],
    logits: Float[Array, "batch modes"],
    true_xy_m: Float[Array, "batch steps 2"],
    valid: Bool[Array, "batch steps"],
) -> Float[Array, "batch"]:
    """Returns the mean over the valid steps of -ln of a mixture of Student's t at the truth."""
    freedom = _DEGREES_OF_FREEDOM
    scale_m2 = covariance_m2 * (1 - 2 / freedom)
    squared, determinant = _mahalanobis(offsets(xy_m, true_xy_m, valid), scale_m2)
    densities = (1 + squared / freedom) ** -(freedom // 2 + 1) * jax.lax.rsqrt(determinant)
    density = (jax.nn.softmax(logits)[..., None] * densities).sum(axis=1, keepdims=True)
    return mean_over_steps(jnp.log(2 * jnp.pi) - jnp.log(density + 1e-12), valid)[:, 0]


def _mahalanobis(offset_m: Array, covariance_m2: Array) -> tuple[Array, Array]:
    """Returns the squared distances, and the covariances' determinants."""
    x, y = jnp.unstack(offset_m, axis=-1)
    xx, xy, yy = covariance_m2[..., 0, 0], covariance_m2[..., 0, 1], covariance_m2[..., 1, 1]
    determinant = xx * yy - xy**2
    return (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant, determinant


def mixture_error(
    xy_m: Float[Array, "batch modes steps 2"],
    logits: Float[Array, "batch modes"],
    true_xy_m: Float[Array, "batch steps 2"],
    valid: Bool[Array, "batch steps"],
    temperature_m: float,
) -> Float[Array, "batch"]:
    """Returns -ln of the sum over the modes of probability x exp(-mean distance / temperature).

    Part of a future stands for the whole as if errors grew evenly with time, and then counts by
    the share of the steps that it has.
    """
    growth = jnp.arange(1.0, valid.shape[-1] + 1)
    scale = valid.mean(axis=-1) * growth.mean() / jnp.maximum((valid * growth).sum(axis=-1), 1)
    distance_m = soft_length(offsets(xy_m, true_xy_m, valid)).sum(axis=-1) * scale[:, None]
    return -jax.nn.logsumexp(jax.nn.log_softmax(logits) - distance_m / temperature_m, axis=-1)


def offsets(xy_m: Array, true_xy_m: Array, valid: Array) -> Float[Array, "batch modes steps 2"]:
    chex.assert_shape(xy_m, (valid.shape[0], None, valid.shape[1], 2))
    return jnp.where(valid[:, None, :, None], xy_m - true_xy_m[:, None], 0.0)


def soft_length(offset_m: Float[Array, "*points 2"]) -> Float[Array, "*points"]:
    return jnp.sqrt(jnp.square(offset_m).sum(axis=-1) + _SOFTENING_M**2) - _SOFTENING_M


def mean_over_steps(
    values: Float[Array, "batch modes steps"], valid: Bool[Array, "batch steps"]
) -> Float[Array, "batch modes"]:
    total = jnp.where(valid[:, None], values, 0.0).sum(axis=-1)
    return total / jnp.maximum(valid.sum(axis=-1, keepdims=True), 1)
