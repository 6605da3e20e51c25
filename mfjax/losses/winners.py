"""Which mode answers for an example, where it is not just the one with the least error."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from input_pipeline.features.batch import Future
from mfjax.losses.errors import offsets

_MAX_ANGLE_RAD = math.radians(5)


def least_ade(xy_m: Float[Array, "batch modes steps 2"], future: Future) -> Int[Array, "batch"]:
    return _total_distance(xy_m, future).argmin(axis=-1)


def within_angle(
    xy_m: Float[Array, "batch modes steps 2"], future: Future, draws: Float[Array, "batch"]
) -> Int[Array, "batch"]:
    """MTP's rule: the least ADE among the modes that end within 5 degrees of the truth's bearing.

    If there is none, a mode is taken at random, by `draws`, which are uniform on [0, 1).
    """
    is_last = future.valid & (future.valid.cumsum(axis=-1) == future.valid.sum(-1, keepdims=True))
    x, y = jnp.unstack(jnp.where(is_last[:, None, :, None], xy_m, 0).sum(axis=2), axis=-1)
    true_x, true_y = jnp.where(is_last[..., None], future.xy_m, 0).sum(axis=1).T[..., None]
    # Written without an arctangent, so that a path of no length is at an angle of 0 to any other.
    is_near = abs(x * true_y - y * true_x) <= math.tan(_MAX_ANGLE_RAD) * (x * true_x + y * true_y)
    nearest = jnp.where(is_near, _total_distance(xy_m, future), jnp.inf).argmin(axis=-1)
    return jnp.where(is_near.any(axis=-1), nearest, (draws * xy_m.shape[1]).astype(int))


def _total_distance(xy_m: Array, future: Future) -> Float[Array, "batch modes"]:
    return jnp.linalg.norm(offsets(xy_m, future.xy_m, future.valid), axis=-1).sum(axis=-1)
