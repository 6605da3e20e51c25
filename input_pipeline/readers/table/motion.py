"""Headings and speeds that follow the motion, from rows as trackers give them.

Where positions are exact and a heading agrees with them, nothing changes.

- A flipped heading is turned back. One that is further from the motion than 10° plus what noise and
  turning explain is turned towards it.
- A vehicle that moves against its heading at up to 5 m/s is reversing, and keeps its heading.
- Noisy positions give a velocity fitted over up to 2 s. An agent that only jitters stands still.
- Derived headings look up to 30 s before the history, so a car that waits keeps its heading.

The benchmarks' own readers, from nuScenes to Waymo, mend nothing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from input_pipeline.geometry import wrap_angle
from input_pipeline.headings import headings_from_motion
from input_pipeline.readers.table.rows import ROUNDING_US
from input_pipeline.readers.table.sampling import RowSampling
from input_pipeline.scene import AgentClass
from input_pipeline.velocities import SIGNIFICANCE, Sightings, Velocities, estimate_velocities

_CREEPING_MPS = 0.3
_FASTEST_REVERSE_MPS = 5.0
_NEVER_REVERSE = (
    AgentClass.MOTORCYCLE,
    AgentClass.BICYCLE,
    AgentClass.PEDESTRIAN,
    AgentClass.ANIMAL,
)
# A parked car's box drifts as more of it comes into view. Only a longer way overrules its heading.
_DRIFT_M, _DRIFT_S = 2.0, 2.0
_SLIP_RAD = np.radians(10)
_MAX_DOUBT_RAD = np.radians(40)
_BRISK_TURN_RADPS = 0.8


class Motion(NamedTuple):
    """The fields of `Tracks`, at each tick. A speed that the positions tell well is NaN."""

    heading_rad: Float[np.ndarray, "agents ticks"]
    heading_known: Bool[np.ndarray, "agents ticks"] | None
    speed_mps: Float[np.ndarray, "agents ticks"]
    standing: Bool[np.ndarray, "agents ticks"]


def follow_motion(
    sampling: RowSampling,
    xy_m: Float[np.ndarray, "agents ticks 2"],
    classes: Int[np.ndarray, "agents"],
    ticks_us: Int[np.ndarray, "ticks"],
    known_us: Int[np.ndarray, "ticks"],
) -> Motion:
    """Takes the ticks that `sampling` was made with. Each of `known_us` is itself a tick."""
    rows, valid = sampling.rows, sampling.valid
    sightings = Sightings.of(rows.agent, rows.time_us, rows.point_m)
    velocities = estimate_velocities(sightings)
    latest = sampling.held(np.arange(len(rows)))
    last_known = latest[:, np.searchsorted(ticks_us, known_us)]
    # A tick between two rows, or on a track's first, belongs to the step that comes next.
    looks_on = (rows.time_us[latest] < ticks_us - ROUNDING_US) | (sightings.first[latest] == latest)
    step = latest + (looks_on & (latest < last_known))

    reverses = ~np.isin(classes, _NEVER_REVERSE)
    given_rad = np.full(valid.shape, np.nan)
    if rows.heading_rad is not None:
        owners = np.searchsorted(sampling.agents, rows.agent)
        steady_rad, is_backwards = _unflipped(
            sightings, rows.heading_rad, velocities, reverses[owners]
        )
        given_rad = _half_turned(sampling.angles_rad(steady_rad), is_backwards[last_known])
    heading_rad, heading_known = _filled_in(given_rad, xy_m, valid)
    is_given = ~np.isnan(given_rad)

    velocity = Velocities(*(values[step] for values in velocities))
    turned_rad = _along_the_motion(heading_rad, velocity, is_given, reverses[:, None] & is_given)
    may_drift = is_given & (reverses & (classes != AgentClass.UNKNOWN))[:, None]
    if may_drift.any():
        may_drift &= sightings.travelled_m(_DRIFT_S)[last_known] < _DRIFT_M
        may_drift &= ~(abs(velocity.mps) > _FASTEST_REVERSE_MPS)
    heading_rad = np.where(may_drift, heading_rad, turned_rad)
    standing = velocity.is_smoothed & (velocity.mps == 0)
    return Motion(heading_rad, heading_known, _signed_speed_mps(heading_rad, velocity), standing)


def as_given(sampling: RowSampling, xy_m: Float[np.ndarray, "agents ticks 2"]) -> Motion:
    """Mends nothing, and only fills in the headings that are missing."""
    valid, unknown = sampling.valid, np.full(sampling.valid.shape, np.nan)
    given = sampling.rows.heading_rad
    given_rad = unknown if given is None else sampling.angles_rad(given)
    return Motion(*_filled_in(given_rad, xy_m, valid), unknown, np.zeros_like(valid))


def _filled_in(
    given_rad: np.ndarray, xy_m: np.ndarray, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    if (np.isnan(given_rad) & valid).any():
        return headings_from_motion(xy_m, valid, given_rad)
    return given_rad, None


def _unflipped(
    sightings: Sightings, heading_rad: np.ndarray, velocities: Velocities, reverses: np.ndarray
) -> tuple[Float[np.ndarray, "rows"], Bool[np.ndarray, "rows"]]:
    """Returns headings without half turns, and whether by each row they seem to point backwards.

    The last motion that cannot have been in reverse decides, and until then most rows do.
    """
    first, places = sightings.first, np.arange(len(heading_rad))

    def so_far(counts: np.ndarray) -> np.ndarray:
        totals = np.cumsum(counts)
        return totals - totals[first]

    def last_where(is_chosen: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate(np.where(is_chosen | (first == places), places, 0))

    held_rad = heading_rad[last_where(~np.isnan(heading_rad))]
    is_flipped = so_far(np.cos(np.diff(held_rad, prepend=0)) < -np.sqrt(0.5)) % 2 == 1
    steady_rad = _half_turned(heading_rad, is_flipped)
    forward_mps = (velocities.mps * np.exp(-1j * steady_rad)).real
    least_mps = np.where(reverses, _FASTEST_REVERSE_MPS, _CREEPING_MPS)
    is_telling = abs(forward_mps) > np.maximum(least_mps, SIGNIFICANCE * velocities.deviation_mps)
    told = last_where(is_telling)
    most_are_flipped = 2 * so_far(is_flipped) > places - first
    return steady_rad, np.where(is_telling[told], forward_mps[told] < 0, most_are_flipped)


def _along_the_motion(
    heading_rad: np.ndarray, velocity: Velocities, is_given: np.ndarray, may_reverse: np.ndarray
) -> np.ndarray:
    """Turns the headings that are further from the motion than noise, slip and turning explain."""
    speed_mps = abs(velocity.mps)
    is_moving = speed_mps > np.maximum(_CREEPING_MPS, SIGNIFICANCE * velocity.deviation_mps)
    askew_rad = wrap_angle(heading_rad - np.angle(velocity.mps))
    is_reversing = may_reverse & (abs(askew_rad) > 0.75 * np.pi)
    askew_rad = _half_turned(askew_rad, is_reversing & (speed_mps <= _FASTEST_REVERSE_MPS))

    doubt_rad = 3 * velocity.deviation_mps / np.maximum(speed_mps, _CREEPING_MPS)
    doubt_rad += _BRISK_TURN_RADPS * velocity.span_s / 2
    allowed_rad = _SLIP_RAD + is_given * np.minimum(doubt_rad, _MAX_DOUBT_RAD)
    # It sets in by degrees, since a sudden correction would read as a sharp turn.
    share = np.clip((abs(askew_rad) - allowed_rad) / _SLIP_RAD, 0, 1)
    share[velocity.is_smoothed & ~is_given] = 1
    return np.where(
        is_moving & (share > 0), wrap_angle(heading_rad - share * askew_rad), heading_rad
    )


def _signed_speed_mps(heading_rad: np.ndarray, velocity: Velocities) -> np.ndarray:
    speed_mps = abs(velocity.mps)
    forward_mps = (velocity.mps * np.exp(-1j * heading_rad)).real
    is_along = abs(forward_mps) >= np.sqrt(0.5) * speed_mps
    is_plain = ~velocity.is_smoothed & is_along & (forward_mps >= 0)
    signed_mps = np.where(is_along, np.copysign(speed_mps, forward_mps), forward_mps)
    return np.where(is_plain, np.nan, signed_mps)


def _half_turned(angle_rad: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    return np.where(is_chosen, wrap_angle(angle_rad + np.pi), angle_rad)
