"""Speed, acceleration and yaw rate, by backward differences as the nuScenes devkit takes them."""

import numpy as np
from jaxtyping import Bool, Float

from input_pipeline.geometry import wrap_angle

MAX_GAP_S = 1.5


def kinematics(
    time_s: Float[np.ndarray, "*#agents steps"],
    xy_m: Float[np.ndarray, "*agents steps 2"],
    heading_rad: Float[np.ndarray, "*agents steps"],
    valid: Bool[np.ndarray, "*agents steps"],
    measured_mps: Float[np.ndarray, "*agents steps"] | None = None,
) -> tuple[Float[np.ndarray, "*agents steps 3"], Bool[np.ndarray, "*agents steps 3"]]:
    """Returns speed, acceleration and yaw rate at each step, and which of them are known.

    Each step is compared with the agent's last observation before it, if that is at most
    `MAX_GAP_S` older. Unknown values are 0. `measured_mps`, where not NaN, is the speed.
    """
    places = np.arange(valid.size).reshape(valid.shape)
    last_seen = np.maximum.accumulate(np.where(valid, places, -1), axis=-1)
    previous = np.concatenate([np.full_like(places[..., :1], -1), last_seen[..., :-1]], axis=-1)

    def change(values: np.ndarray) -> np.ndarray:
        return values - values.ravel()[previous]

    gap_s = change(np.broadcast_to(time_s, valid.shape))
    moved = valid & (previous >= 0) & (gap_s <= MAX_GAP_S)
    gap_s = np.where(moved, gap_s, 1.0)
    speed_mps = np.hypot(change(xy_m[..., 0]), change(xy_m[..., 1])) / gap_s
    has_speed = moved
    if measured_mps is not None:
        is_measured = valid & ~np.isnan(measured_mps)
        speed_mps, has_speed = np.where(is_measured, measured_mps, speed_mps), moved | is_measured
    acceleration_mps2 = change(speed_mps) / gap_s
    yaw_rate_radps = wrap_angle(change(heading_rad)) / gap_s

    known = np.stack([has_speed, moved & has_speed.ravel()[previous], moved], axis=-1)
    values = np.stack([speed_mps, acceleration_mps2, yaw_rate_radps], axis=-1)
    return np.where(known, values, 0.0), known
