"""What a real tracker does to clean tracks, drawn at random to train on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from input_pipeline.benchmark import Window
from input_pipeline.scene import AgentClass

_NOISE_M = (0.005, 0.03, 0.1, 0.2, 0.4)  # The quartiles of a scene's deviation, and its bounds.
_SLOWER_HZ = (5.0, 2.5, 2.0, 2.0, 1.0)


class Sightings(NamedTuple):
    """Agents' pasts, as x + iy. All are seen at the last step.

    Attributes:
        heading: That at the present, as a complex number of length 1.
    """

    points_m: Complex[np.ndarray, "agents steps"]
    valid: Bool[np.ndarray, "agents steps"]
    heading: Complex[np.ndarray, "agents"]
    heading_known: Bool[np.ndarray, "agents"]
    classes: Int[np.ndarray, "agents"]


def degraded(clean: Sightings, window: Window, seed: int) -> Sightings:
    """Returns the tracks of a poorer sensor. Each of its faults strikes some of the scenes."""
    rng = np.random.default_rng(seed)
    noisy, level, drifting, slow, gappy, no_heading, no_class = rng.random(7).tolist()
    points_m, valid, heading, heading_known, classes = clean
    agents, steps = valid.shape
    if noisy < 0.7:
        deviation_m = np.interp(level, np.linspace(0, 1, len(_NOISE_M)), _NOISE_M)
        noise = rng.standard_normal((agents, steps, 2)).view(complex)[..., 0]
        if drifting < 0.25:
            noise = 0.3 * noise + 0.25 * noise[:, ::-1].cumsum(axis=1)
        if drifting > 0.85:  # A box that leaps for a frame.
            noise *= 1 + 4 * (rng.random(valid.shape) < 0.03)
        points_m = points_m + deviation_m * noise
    if (coarse := rng.random()) < (0.4 if slow < 0.25 else 0.1):
        # Coarse positions turn the least jitter into a step, which looks like setting off.
        grain_m = 0.05 if coarse < 0.05 else 0.1
        points_m = np.round(points_m / grain_m) * grain_m
    if slow < 0.25:
        every = round(window.rate_hz / _SLOWER_HZ[int(slow / 0.25 * len(_SLOWER_HZ))])
        points_m, valid = _seen_less_often(points_m, valid, max(every, 1))
    if gappy < 0.2:
        start, length = rng.integers(0, steps, (2, agents, 1))
        is_hidden = abs(np.arange(steps) - start) < length // 5
        is_hidden |= rng.random(valid.shape) < 2 * gappy
        is_hidden[:, -1] = False
        valid = valid & ~is_hidden
    if no_heading < 0.4:
        heading = np.exp(2j * np.pi * rng.random(agents))
        heading_known = np.zeros(agents, bool)
    else:
        heading = np.where(rng.random(agents) < 0.03, -heading, heading)
    if no_class < 0.2:
        classes = np.full_like(classes, AgentClass.UNKNOWN)
    elif no_class < 0.7:  # Some wheel a bicycle, and a tracker takes others for cyclists.
        is_mistaken = (classes == AgentClass.PEDESTRIAN) & (rng.random(agents) < 0.25)
        classes = np.where(is_mistaken, AgentClass.BICYCLE, classes).astype(classes.dtype)
    return Sightings(points_m, valid, heading, heading_known, classes)


def _seen_less_often(
    points_m: np.ndarray, valid: np.ndarray, every: int
) -> tuple[np.ndarray, np.ndarray]:
    """Keeps the present and every so many steps before it, and joins them by straight lines."""
    steps = np.arange(valid.shape[1])
    later = steps + (steps[-1] - steps) % every
    earlier = np.where(later == steps, steps, later - every)
    has_both, earlier = earlier >= 0, np.maximum(earlier, 0)
    back_m = (points_m[:, earlier] - points_m[:, later]) * (later - steps) / every
    return points_m[:, later] + back_m, valid[:, later] & valid[:, earlier] & has_both
