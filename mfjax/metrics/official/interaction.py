"""The metrics of INTERACTION's single-agent and multi-agent challenges.

A case is the vehicles of a scene that share a present and have their whole future recorded. Its
k-th joint mode is each vehicle's k-th mode.

A mode misses if it ends over 1 m off across the true heading, or too far off along it: 1 m up to a
true final speed of 1.4 m/s, rising to 2 m at 11 m/s.

- `interaction_min_ade_6`, `interaction_min_fde_6` and `interaction_miss_rate_6`: the single-agent
  metrics, each of which picks its own mode.
- `interaction_joint_min_ade_6`, `interaction_joint_min_fde_6` and `interaction_joint_miss_rate_6`:
  the least mean over a case's vehicles among its joint modes, averaged over the cases.
- `interaction_cross_collision_rate_6`: the share of joint modes in which two forecast vehicles
  collide, as the challenge's rows of circles.
- `interaction_consistent_joint_miss_rate_6`: the joint miss rate among the modes without a
  collision, or 1 if there is none. The challenge ranks by it.

Forecasts have no yaw, so a vehicle is taken to point along its path. The challenge leaves the ego
vehicle out of the joint metrics, but only its test files say which that is. Here every vehicle
counts, and there is no ego collision rate.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float

from input_pipeline.geometry import as_complex
from input_pipeline.scene import IS_MOTORISED
from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import Errors
from mfjax.metrics.official.entries import first_modes
from mfjax.metrics.official.states import is_within, speed_scale, true_speed_mps

_MODES = 6
_MISS_ALONG_M, _MISS_ACROSS_M = 2.0, 1.0
_MARGINAL = ("interaction_min_ade_6", "interaction_min_fde_6", "interaction_miss_rate_6")
JOINT_MEANS = (
    "interaction_joint_min_ade_6",
    "interaction_joint_min_fde_6",
    "interaction_joint_miss_rate_6",
    "interaction_consistent_joint_miss_rate_6",
    "interaction_cross_collision_rate_6",
)
MEANS = (*_MARGINAL, *JOINT_MEANS)

# A vehicle is a row of 2, 3 or 5 circles, by its length. Repeats make the rows equally long.
_CIRCLE_PLACES = np.array([[-1, -1, 1, 1, 1], [-1, -1, 0, 1, 1], [-1, -0.5, 0, 0.5, 1]])
_LENGTH_STEPS_M = (4.0, 8.0)
_LEAST_STEP_M = 0.05  # A shorter step says nothing of the heading.


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    scene, errors = forecast.scene, Errors.of(first_modes(forecast, _MODES))
    tracks, targets = scene.tracks, scene.targets[errors.scored]
    counts = errors.valid.all(axis=1) & IS_MOTORISED[tracks.classes[targets[:, 0]]]
    if not counts.any():
        return {}
    agents, frames = targets[counts].T
    ends = frames + errors.valid.shape[1]
    is_miss = ~is_within(
        as_complex(errors.offset_m[counts, :, -1]),
        tracks.heading_rad[agents, ends, None],
        _MISS_ALONG_M * speed_scale(true_speed_mps(scene, agents, ends))[:, None],
        _MISS_ACROSS_M,
    )
    by_mode = np.stack([errors.ade_m[counts], errors.fde_m[counts], is_miss])
    paths_m, is_mode = as_complex(errors.xy_m[counts]), errors.is_mode[counts]
    directions = _directions(
        paths_m, as_complex(tracks.xy_m[agents, frames]), tracks.heading_rad[agents, frames]
    )
    cases = []
    for frame in np.unique(frames):
        case = np.flatnonzero(frames == frame)
        collides = _collides(paths_m[case], directions[case], tracks.size_m[agents[case], frame])
        ade_m, fde_m, miss_rate = by_mode[:, case].mean(axis=1)
        consistent = miss_rate.min(where=~collides, initial=1.0)
        collision_rate = collides.mean(where=is_mode[case].any(axis=0))
        cases.append((ade_m.min(), fde_m.min(), miss_rate.min(), consistent, collision_rate))
    return dict(zip(MEANS, [*by_mode.min(axis=2), *np.transpose(cases)], strict=True))


def _directions(
    paths_m: Complex[np.ndarray, "vehicles modes steps"],
    present_m: Complex[np.ndarray, "vehicles"],
    heading_rad: Float[np.ndarray, "vehicles"],
) -> Complex[np.ndarray, "vehicles modes steps"]:
    """Forecasts have no yaw, so a vehicle points along its last step that was long enough."""
    steps_m = np.diff(paths_m - present_m[:, None, None], prepend=0)
    numbers = np.where(abs(steps_m) >= _LEAST_STEP_M, np.arange(steps_m.shape[-1]), -1)
    last = np.maximum.accumulate(numbers, axis=-1)
    moving_rad = np.angle(np.take_along_axis(steps_m, last, axis=-1))
    return np.exp(1j * np.where(last >= 0, moving_rad, heading_rad[:, None, None]))


def _collides(
    paths_m: Complex[np.ndarray, "vehicles modes steps"],
    directions: Complex[np.ndarray, "vehicles modes steps"],
    size_m: Float[np.ndarray, "vehicles 2"],
) -> Bool[np.ndarray, "modes"]:
    """Whether any two vehicles' circles ever come nearer than the challenge allows."""
    length_m, width_m = size_m.T
    half_m = abs(length_m - width_m) / 2
    places_m = half_m[:, None] * _CIRCLE_PLACES[np.digitize(length_m, _LENGTH_STEPS_M)]
    collides = np.zeros(paths_m.shape[1], bool)
    for one in range(1, len(paths_m)):
        limit_m = (width_m[one] + width_m[:one]) / np.sqrt(3.8)
        apart_m = paths_m[:one] - paths_m[one]
        reach_m = limit_m + half_m[one] + half_m[:one]
        others, modes, steps = near = np.nonzero(abs(apart_m) < reach_m[:, None, None])
        own_m = directions[one, modes, steps, None] * places_m[one]
        theirs_m = apart_m[near][:, None] + directions[near][:, None] * places_m[others]
        gap_m = abs(own_m[:, None] - theirs_m[..., None]).min(axis=(1, 2))
        collides[modes[gap_m < limit_m[others]]] = True
    return collides
