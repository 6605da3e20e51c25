"""Tracks at the coarse steps in which a site is remembered."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.geometry import as_complex
from input_pipeline.scene import Scene

TICK_S = 0.5
PAST_TICKS, FUTURE_TICKS = 4, 12
PAST_S = TICK_S * np.arange(-PAST_TICKS, 0)
FUTURE_S = TICK_S * np.arange(1, FUTURE_TICKS + 1)
ROUNDING_S = 1e-4

_HEADING_MPS, _GUESS_MPS = 0.47, 1e-4  # What a heading counts for beside the velocity.


def positions_at(
    scene: Scene, agents: Int[np.ndarray, "*rows"], times_s: Float[np.ndarray, "*rows"]
) -> Complex[np.ndarray, "*rows"]:
    """Interpolates between frames, and gives NaN where the agent is not seen at both."""
    clock_s, tracks = scene.time_s, scene.tracks
    after = clock_s.searchsorted(times_s - ROUNDING_S).clip(max=len(clock_s) - 1)
    before = (clock_s.searchsorted(times_s + ROUNDING_S) - 1).clip(0, after)
    share = (times_s - clock_s[before]) / np.maximum(clock_s[after] - clock_s[before], ROUNDING_S)
    start_m, end_m = (as_complex(tracks.xy_m)[agents, frames] for frames in (before, after))
    is_known = tracks.valid[agents, before] & tracks.valid[agents, after]
    is_known &= (times_s > clock_s[0] - ROUNDING_S) & (times_s < clock_s[-1] + ROUNDING_S)
    return np.where(is_known, start_m + share * (end_m - start_m), np.nan)


def recent_motion(
    past_m: Complex[np.ndarray, "agents past"],
) -> tuple[Complex[np.ndarray, "agents"], Complex[np.ndarray, "agents past"]]:
    """Takes offsets from the present. Returns the velocity, and them with their gaps filled."""
    velocity_mps = np.where(np.isnan(past_m[:, -2]), past_m[:, -1] / PAST_S[-1], -past_m[:, -2])
    return velocity_mps, np.where(np.isnan(past_m), velocity_mps[:, None] * PAST_S, past_m)


class Targets(NamedTuple):
    """A scene's targets at their presents, as x + iy in the world.

    Attributes:
        direction: The way that each moves or faces, of length 1.
        past_m: Offsets from the present position.
        has_past: False for one that has not been seen for long enough to have a velocity.
    """

    time_s: Float[np.ndarray, "targets"]
    origin_m: Complex[np.ndarray, "targets"]
    direction: Complex[np.ndarray, "targets"]
    velocity_mps: Complex[np.ndarray, "targets"]
    past_m: Complex[np.ndarray, "targets past"]
    has_past: Bool[np.ndarray, "targets"]
    classes: Int[np.ndarray, "targets"]
    ids: np.ndarray

    @classmethod
    def of(cls, scene: Scene) -> Self:
        tracks, (agents, frames) = scene.tracks, scene.targets.T
        time_s, origin_m = scene.time_s[frames], as_complex(tracks.xy_m)[agents, frames]
        past_m = positions_at(scene, agents[:, None], time_s[:, None] + PAST_S)
        velocity_mps, past_m = recent_motion(past_m - origin_m[:, None])
        has_past = ~np.isnan(velocity_mps)
        velocity_mps[~has_past], past_m[~has_past] = 0, 0
        is_known = tracks.valid if tracks.heading_known is None else tracks.heading_known
        heading_mps = np.where(is_known[agents, frames], _HEADING_MPS, _GUESS_MPS)
        pull = velocity_mps + heading_mps * np.exp(1j * tracks.heading_rad[agents, frames])
        direction, ids = np.exp(1j * np.angle(pull)), np.array(tracks.ids, object)[agents]
        return cls(
            time_s, origin_m, direction, velocity_mps, past_m, has_past, tracks.classes[agents], ids
        )

    def at(self, rows: np.ndarray) -> Self:
        return type(self)(*(part[rows] for part in self))
