"""Which paths of different agents run into each other.

An agent is a row of circles as wide as it is, which points along its path.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.geometry import as_complex
from input_pipeline.readers.common.agents import default_sizes_m
from input_pipeline.scene import AgentClass, Scene

_PLACES = np.linspace(-1, 1, 5)
_LEAST_WIDTH_M = 0.3
_LEAST_SPEED_MPS = 1.0  # A slower step says little of the heading.
_WALKING_MPS = 2.5
_PAIRS_AT_ONCE = 512


class Bodies(NamedTuple):
    """Agents along their paths. Step 0 is the present.

    Attributes:
        front_m: From the centre to that of the foremost circle.
    """

    centre_m: Complex[np.ndarray, "agents modes steps"]
    front_m: Complex[np.ndarray, "agents modes steps"]
    radius_m: Float[np.ndarray, "agents"]

    @classmethod
    def of(
        cls,
        scene: Scene,
        targets: Int[np.ndarray, "agents 2"],
        xy_m: Float[np.ndarray, "agents modes steps 2"],
        rate_hz: float,
    ) -> Self:
        tracks, present = scene.tracks, tuple(targets.T)
        start_m = np.broadcast_to(tracks.xy_m[present][:, None, None], (*xy_m.shape[:2], 1, 2))
        centre_m = as_complex(np.concatenate([start_m, xy_m], axis=2))
        steps_m = np.diff(centre_m, prepend=centre_m[..., :1])
        is_telling = abs(steps_m) * rate_hz >= _LEAST_SPEED_MPS
        steps_m[..., 0] = np.exp(1j * tracks.heading_rad[present])[:, None]
        last = np.maximum.accumulate(is_telling * np.arange(steps_m.shape[-1]), axis=-1)
        ahead = np.take_along_axis(steps_m, last, axis=-1)
        speed_mps = abs(np.diff(centre_m[:, 0])).max(axis=-1) * rate_hz
        length_m, width_m = _sizes_m(scene, targets, speed_mps).clip(_LEAST_WIDTH_M).T
        half_m = (length_m - width_m).clip(0)[:, None, None] / 2
        return cls(centre_m, half_m * ahead / abs(ahead), width_m / 2)


def _sizes_m(
    scene: Scene, targets: Int[np.ndarray, "agents 2"], speed_mps: Float[np.ndarray, "agents"]
) -> Float[np.ndarray, "agents 2"]:
    """One of unknown class and size has been given a car's, though it may be on foot."""
    size_m = scene.tracks.size_m[*targets.T].astype(np.float64)
    guess_m, walker_m = default_sizes_m([AgentClass.UNKNOWN, AgentClass.PEDESTRIAN])
    is_guessed = scene.tracks.classes[targets[:, 0]] == AgentClass.UNKNOWN
    is_guessed &= (size_m == guess_m).all(axis=-1)
    return np.where((is_guessed & (speed_mps < _WALKING_MPS))[:, None], walker_m, size_m)


def collisions(
    bodies: Bodies,
) -> tuple[Int[np.ndarray, "pairs 2"], Bool[np.ndarray, "pairs modes modes"]]:
    """Returns the pairs of agents that can collide, and in which mode of each they do.

    A pair that touches at the present, as a lorry and its trailer do, is left out.
    """
    centre_m, modes = bodies.centre_m, bodies.centre_m.shape[1]
    reach_m = abs(bodies.front_m[:, 0, 0]) + bodies.radius_m
    xy_m = np.stack([centre_m.real, centre_m.imag], axis=-1)
    margin_m = reach_m[:, None, None]
    low_m, high_m = xy_m.min(axis=1) - margin_m, xy_m.max(axis=1) + margin_m
    is_before = (low_m.min(axis=1)[:, None] < high_m.max(axis=1)).all(axis=-1)
    pairs = np.argwhere(np.triu(is_before & is_before.T, 1))
    pairs = pairs[~_touch(bodies, (pairs[:, 0], 0, 0), (pairs[:, 1], 0, 0))]
    collides = np.zeros((len(pairs), modes, modes), bool)
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        one, other = pairs[start : start + _PAIRS_AT_ONCE].T
        boxes_meet = (low_m[one] < high_m[other]) & (low_m[other] < high_m[one])
        pair, step = boxes_meet.all(axis=-1).nonzero()
        one, other = one[pair], other[pair]
        apart_m = abs(centre_m[one, :, None, step] - centre_m[other, None, :, step])
        near, own, theirs = (apart_m < (reach_m[one] + reach_m[other])[:, None, None]).nonzero()
        hit = _touch(bodies, (one[near], own, step[near]), (other[near], theirs, step[near]))
        collides[start + pair[near[hit]], own[hit], theirs[hit]] = True
    can_collide = collides.any(axis=(1, 2))
    return pairs[can_collide], collides[can_collide]


def _touch(bodies: Bodies, one: tuple, other: tuple) -> Bool[np.ndarray, "pairs"]:
    """Takes two lists of poses, each as its agents, modes and steps."""
    apart_m = bodies.centre_m[other] - bodies.centre_m[one]
    own_m = bodies.front_m[one][:, None] * _PLACES
    theirs_m = apart_m[:, None] + bodies.front_m[other][:, None] * _PLACES
    gap_m = abs(own_m[:, None] - theirs_m[..., None]).min(axis=(1, 2))
    return gap_m < bodies.radius_m[one[0]] + bodies.radius_m[other[0]]
