"""Whom to forecast: l5kit's rules for training data, and the mask that comes with test data."""

import functools
import zipfile
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Int

from input_pipeline.geometry import as_complex, wrap_angle
from input_pipeline.readers.common.parsing import reading
from input_pipeline.scene import Tracks

_MAX_DISTANCE_M = 50.0
_MAX_TURN_RAD = np.radians(30)
_MAX_AREA_RATIO = 1.1
_MIN_AREA_M2 = 0.01
_MIN_HISTORY_FRAMES = 10


def training_targets(tracks: Tracks) -> Int[np.ndarray, "targets 2"]:
    """Returns each (agent, frame) with 10 steady steps before it and one after it."""
    is_steady = steady_steps(tracks)
    frames = np.arange(is_steady.shape[1])
    last_break = np.maximum.accumulate(np.where(is_steady, -1, frames), axis=1)
    return np.argwhere(frames - last_break > _MIN_HISTORY_FRAMES)


def steady_steps(tracks: Tracks) -> Bool[np.ndarray, "agents-1 frames-1"]:
    """Whether each agent but the last, the recording car, is tracked well to the next frame."""
    points_m, area_m2 = as_complex(tracks.xy_m), tracks.size_m[:-1].prod(axis=-1)
    is_near = abs(points_m[:-1] - points_m[-1]) < _MAX_DISTANCE_M
    is_usable = tracks.valid[:-1] & is_near & (area_m2 >= _MIN_AREA_M2)
    before_m2, after_m2 = area_m2[:, :-1], area_m2[:, 1:]
    return (
        is_usable[:, :-1]
        & is_usable[:, 1:]
        & (abs(wrap_angle(np.diff(tracks.heading_rad[:-1]))) < _MAX_TURN_RAD)
        & (np.maximum(before_m2, after_m2) < _MAX_AREA_RATIO * np.minimum(before_m2, after_m2))
    )


def marked_rows(mask: Path, num_rows: int, start: int, end: int) -> Int[np.ndarray, "targets"]:
    """Returns which of a store's agent rows from `start` to `end` are targets, from `start`."""
    with reading(mask, "the mask of this store's targets"):
        rows = _all_marked_rows(mask, mask.stat().st_mtime_ns, num_rows)
    return rows[slice(*rows.searchsorted([start, end]))] - start


@functools.lru_cache(maxsize=2)  # Every scene needs it. A changed file is read again.
def _all_marked_rows(mask: Path, modified_ns: int, num_rows: int) -> np.ndarray:
    try:
        with np.load(mask) as archive:
            is_target = archive["arr_0"]
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(error) from None
    if is_target.shape != (num_rows,):
        raise ValueError(f"it has {is_target.size:,} entries for {num_rows:,} agent rows")
    return np.flatnonzero(is_target)
