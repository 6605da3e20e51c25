"""The off-road losses of Dsouza (2021) and Gollreiter (2023). Each has a value for each mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from input_pipeline.features.distance_fields import DistanceField
from input_pipeline.features.lanes import Lines
from mfjax.losses.errors import soft_length

_LAST_SHARE = 0.25  # The part of a mode, at its end, by which its lane is chosen.
_TOLERATED_M2 = 0.6


def drivable_area_distance(
    xy_m: Float[Array, "batch modes steps 2"], field: DistanceField, margin_m: float = 0.0
) -> Float[Array, "batch modes"]:
    """Returns the mean distance to the drivable area, whose edge `margin_m` moves inwards.

    Points beyond the field count as 0.
    """
    distance_m, is_known = _sample(field, xy_m)
    return jnp.where(is_known, jax.nn.relu(distance_m + margin_m), 0.0).mean(axis=-1)


def reachable_road_error(
    xy_m: Float[Array, "batch modes steps 2"], field: DistanceField
) -> Float[Array, "batch modes"]:
    """Returns the mean squared distance to the nearest reachable cell, over the points in view."""
    distance_m, is_known = _sample(field, xy_m)
    to_centre_m2 = jnp.square(jax.nn.relu(distance_m + field.cell_m[:, None, None] / 2))
    total_m2 = jnp.where(is_known & (to_centre_m2 >= _TOLERATED_M2), to_centre_m2, 0.0).sum(axis=-1)
    return total_m2 / jnp.maximum(is_known.sum(axis=-1), 1)


def _sample(
    field: DistanceField, xy_m: Array
) -> tuple[Float[Array, "batch modes steps"], Bool[Array, "batch modes steps"]]:
    """Returns the field between its cells, and which points lie within it."""

    def sample(distance_m: Array, cells: Array) -> Array:
        return jax.scipy.ndimage.map_coordinates(
            distance_m, jnp.unstack(cells, axis=-1), order=1, mode="nearest"
        )

    cells = (field.corner_m[:, None, None] - xy_m) / field.cell_m[:, None, None, None]
    is_known = ((cells >= 0) & (cells <= np.array(field.distance_m.shape[1:]) - 1)).all(axis=-1)
    return jax.vmap(sample)(field.distance_m, cells), is_known


def lane_distance(
    xy_m: Float[Array, "batch modes steps 2"], routes: Lines
) -> Float[Array, "batch modes"]:
    """Returns the mean distance to the route nearest the mode's end, or 0 with no route."""
    routes_m = jnp.where(routes.valid[..., None, None], routes.xy_m, 0.0)
    last = max(1, round(_LAST_SHARE * xy_m.shape[2]))
    ends_m = jax.lax.stop_gradient(xy_m[:, :, None, -last:])
    apart_m = _distance_to_line(ends_m, routes_m[:, None]).sum(axis=-1)
    nearest = jnp.where(routes.valid[:, None], apart_m, jnp.inf).argmin(axis=-1)
    route_m = jnp.take_along_axis(routes_m, nearest[..., None, None], axis=1)
    distance_m = _distance_to_line(xy_m, route_m).mean(axis=-1)
    return jnp.where(routes.valid.any(axis=-1, keepdims=True), distance_m, 0.0)


def _distance_to_line(
    points_m: Float[Array, "*lines points 2"], line_m: Float[Array, "*lines knots 2"]
) -> Float[Array, "*lines points"]:
    pieces_m = jnp.diff(line_m, axis=-2)[..., None, :, :]
    offsets_m = points_m[..., None, :] - line_m[..., None, :-1, :]
    share = (offsets_m * pieces_m).sum(-1) / jnp.maximum(jnp.square(pieces_m).sum(-1), 1e-6)
    return soft_length(offsets_m - share.clip(0, 1)[..., None] * pieces_m).min(axis=-1)
