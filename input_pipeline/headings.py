"""Headings for sources that give only positions."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from input_pipeline.geometry import as_complex

_CHORD_M = 3.0  # Long beside a tracker's noise, and short beside a street corner.
_LOOK_BACK_FRAMES = 30


def headings_from_motion(
    xy_m: Float[np.ndarray, "agents frames 2"],
    valid: Bool[np.ndarray, "agents frames"],
    given_rad: Float[np.ndarray, "agents frames"] | float = np.nan,
) -> tuple[Float[np.ndarray, "agents frames"], Bool[np.ndarray, "agents frames"]]:
    """Fills in the headings that are NaN, each from the positions up to its own frame alone.

    Each is the direction from the agent's latest position that lies 3 m or more away, and an agent
    that stops keeps it. One that has not yet gone so far points to the furthest it has been from
    its start. One that has not moved at all faces the middle of the agents it appeared among,
    which says nothing of it but turns with the scene, as a fixed angle would not.

    Returns:
        The headings, and which are known: all but the guesses of those last two kinds.
    """
    points_m = np.where(valid, as_complex(xy_m), np.nan)
    direction = _held(_chords(points_m))
    is_given = ~np.isnan(given_rad)
    is_known = valid & (is_given | (direction != 0))
    for fallback in (_furthest_from_start, _towards_the_others):
        direction = np.where(direction == 0, _held(fallback(points_m)), direction)
    return np.where(valid, np.where(is_given, given_rad, np.angle(direction)), 0.0), is_known


def without_guesses(
    heading_rad: Float[np.ndarray, "agents steps"], is_known: Bool[np.ndarray, "agents steps"]
) -> Float[np.ndarray, "agents steps"]:
    """Replaces each guess by the next known heading, or else by the last step's.

    The jump from a guess to the true heading would read as a sharp turn.
    """
    steps = np.arange(heading_rad.shape[1])
    known_at = np.where(is_known, steps, steps[-1])[:, ::-1]
    return np.take_along_axis(heading_rad, np.minimum.accumulate(known_at, axis=1)[:, ::-1], axis=1)


# Below, points and directions are x + iy. An unseen point is NaN, and an unknown direction 0.


def _chords(points_m: Complex[np.ndarray, "agents frames"]) -> np.ndarray:
    by_frame_m = points_m.T.copy()  # So that a shift in time is one block of memory.
    chords_m = np.zeros_like(by_frame_m)
    for lag in range(_LOOK_BACK_FRAMES, 0, -1):
        chord_m = by_frame_m[lag:] - by_frame_m[:-lag]
        is_long = chord_m.real**2 + chord_m.imag**2 >= _CHORD_M**2
        np.copyto(chords_m[lag:], chord_m, where=is_long)
    return chords_m.T


def _furthest_from_start(points_m: Complex[np.ndarray, "agents frames"]) -> np.ndarray:
    first = np.isfinite(points_m).argmax(axis=1, keepdims=True)
    offset_m = points_m - np.take_along_axis(points_m, first, axis=1)
    distance_m = abs(offset_m)
    return np.where(distance_m == np.fmax.accumulate(distance_m, axis=1), offset_m, 0)


def _towards_the_others(points_m: Complex[np.ndarray, "agents frames"]) -> np.ndarray:
    seen = np.isfinite(points_m)
    middle_m = np.where(seen, points_m, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    return np.where(seen & (seen.cumsum(axis=1) == 1), middle_m - points_m, 0)


def _held(directions: Complex[np.ndarray, "agents frames"]) -> np.ndarray:
    """Replaces each unknown direction by the last known one."""
    known_at = np.where(directions != 0, np.arange(directions.shape[1]), 0)
    return np.take_along_axis(directions, np.maximum.accumulate(known_at, axis=1), axis=1)
