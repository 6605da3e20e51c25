"""Makes smooth tracks at 10 Hz of rough or slow ones, as most publishers of recordings do.

The recordings of many streets are rough or slow, and the smooth ones are of a few places. Without
smooth copies, a model takes every smooth track for one of those places.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

import mfjax

RATE_HZ = 10
_LEAST_SIGHTINGS = 3


def smoothed(scene: mfjax.Scene, rate_hz: float, span_s: float) -> mfjax.Scene:
    """Returns the scene at 10 Hz, without what is quicker than about `span_s`."""
    tracks, every = scene.tracks, round(RATE_HZ / rate_hz)
    frames = np.arange((len(scene.time_s) - 1) * every + 1)
    before, after = frames // every, -(-frames // every)
    valid = tracks.valid[:, before] & tracks.valid[:, after]
    xy_m = tracks.xy_m[:, before]
    is_long = tracks.valid.sum(axis=1) >= _LEAST_SIGHTINGS
    is_seen = valid & (before == after)
    valid[~is_long] = is_seen[~is_long]
    xy_m[is_long] = _spline(xy_m[is_long], is_seen[is_long], (span_s * RATE_HZ) ** 4 / every)
    known = tracks.heading_known
    tracks = mfjax.Tracks(
        ids=tracks.ids,
        classes=tracks.classes,
        xy_m=np.rint(xy_m * 1024) / 1024,
        heading_rad=tracks.heading_rad[:, before],
        heading_known=None if known is None else known[:, before],
        size_m=tracks.size_m[:, before],
        valid=valid,
    )
    return mfjax.Scene(
        id=scene.id,
        time_s=frames / RATE_HZ,
        tracks=tracks,
        targets=scene.targets * [1, every],
        road_map=scene.road_map,
        tags=scene.tags,
    )


def _spline(
    xy_m: Float[np.ndarray, "agents frames 2"],
    is_seen: Bool[np.ndarray, "agents frames"],
    stiffness: float,
) -> Float[np.ndarray, "agents frames 2"]:
    """Minimises the squared misses plus `stiffness` times the squared second differences."""
    agents, frames = is_seen.shape
    bends = np.diff(np.eye(frames), 2, axis=0)
    penalty = stiffness * bends.T @ bends
    # The agents' systems are laid end to end, so that a single solve serves them all.
    bands = np.tile([np.pad(penalty.diagonal(lag), (0, lag)) for lag in range(3)], agents)
    bands[0] += is_seen.ravel()
    start_m = xy_m[np.arange(agents), is_seen.argmax(axis=1)][:, None]
    seen_m = ((xy_m - start_m) * is_seen[..., None]).reshape(-1, 2)
    return start_m + scipy.linalg.solveh_banded(bands, seen_m, lower=True).reshape(xy_m.shape)
