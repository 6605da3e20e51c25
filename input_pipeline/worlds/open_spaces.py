"""Open spaces with no map, where people walk, stand and cycle, and keep clear of each other."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.road_map import RoadMap
from input_pipeline.worlds.kerbside import sway_m
from input_pipeline.worlds.road_users import draw_body, walking_speed_mps
from input_pipeline.worlds.scenes import FRAMES, RATE_HZ, Agent, Clip
from input_pipeline.worlds.signals import drift, smoothed

_WARM_UP = 4 * RATE_HZ
_STEPS = _WARM_UP + FRAMES
_FORESIGHT_S = 4.0
_BETWEEN_CLIPS_S = 30.0


class _Place(NamedTuple):
    """What the clips of one world have in common.

    Attributes:
        axes_rad: The directions that most people go along, one way or the other.
        restlessness: Scales how often people turn, stop and start, and how much they stray.
    """

    radius_m: float
    axes_rad: Float[np.ndarray, "axes"]
    groups: float
    cycling: float
    standing: float
    restlessness: float


class _Crowd(NamedTuple):
    """Each person's group, place in it, and the velocity that it would keep alone."""

    group: Int[np.ndarray, "people"]
    is_cyclist: Bool[np.ndarray, "people"]
    start_m: Complex[np.ndarray, "people"]
    slot_m: Complex[np.ndarray, "people"]
    course: Complex[np.ndarray, "people steps"]
    wish_mps: Float[np.ndarray, "people steps"]


def clips(rng: np.random.Generator, count: int) -> list[Clip]:
    place = _Place(
        radius_m=rng.uniform(10, 40),
        axes_rad=rng.uniform(0, np.pi, rng.integers(1, 5)),
        groups=rng.uniform(7, 28),
        cycling=rng.choice([0, 0.1, 0.25, 0.5]),
        standing=rng.uniform(0.03, 0.3),
        restlessness=rng.uniform(0.5, 1.6),
    )
    return [
        Clip(_agents(rng, _crowd(rng, place), clip), RoadMap(), _BETWEEN_CLIPS_S * clip)
        for clip in range(count)
    ]


def _crowd(rng: np.random.Generator, place: _Place) -> _Crowd:
    people = []
    for group in range(1 + rng.poisson(place.groups)):
        is_cyclist = rng.random() < place.cycling
        shares = [0.88, 0.12, 0, 0] if is_cyclist else [0.62, 0.26, 0.08, 0.04]
        size, course = rng.choice(4, p=shares) + 1, _course(rng, place, is_cyclist)
        wish_mps = _wish_mps(rng, place, is_cyclist)
        # Everyone passes through the place at some time in the clip.
        passing_m = place.radius_m * np.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
        start_m = passing_m - (course * wish_mps)[: rng.integers(_WARM_UP, _STEPS)].sum() / RATE_HZ
        slots_m = 1j * rng.uniform(0.6, 0.9) * (1 + 0.5 * is_cyclist) * np.arange(size)
        slots_m += rng.normal(0, 0.25, size)
        for slot_m in slots_m - slots_m.mean():
            own_m = start_m + slot_m * course[0]
            people.append((group, is_cyclist, own_m, slot_m, course, wish_mps))
    return _Crowd(*map(np.array, zip(*people, strict=True)))


def _course(rng: np.random.Generator, place: _Place, is_cyclist: bool) -> np.ndarray:
    """A direction that strays a little, curves gently, and now and then turns."""
    first_rad = rng.choice(place.axes_rad) + np.pi * rng.integers(2) + rng.normal(0, 0.15)
    first_rad += 2 * np.pi * rng.random() * (rng.random() < 0.2)
    unrest = place.restlessness * rng.uniform(0.4, 1.5) * (0.6 if is_cyclist else 1)
    straying_rad = 0.08 * unrest * drift(rng, (_STEPS,), 2.0 * RATE_HZ, 0.3 * RATE_HZ)
    turning = 0.025 * unrest * drift(rng, (_STEPS,), 4.0 * RATE_HZ) / RATE_HZ
    for _ in range(rng.poisson(place.restlessness * _STEPS / RATE_HZ / 45)):
        steps = int(rng.uniform(*((3.5, 8) if is_cyclist else (1.5, 6))) * RATE_HZ)
        turn = np.pad(rng.normal(0, 0.8) * np.hanning(steps) * 2 / steps, _STEPS)
        turning += turn[(start := rng.integers(_STEPS + steps)) : start + _STEPS]
    return np.exp(1j * (first_rad + straying_rad + turning.cumsum()))


def _wish_mps(rng: np.random.Generator, place: _Place, is_cyclist: bool) -> np.ndarray:
    usual_mps = rng.triangular(2, 3.8, 7.5) if is_cyclist else walking_speed_mps(rng)
    spread = rng.uniform(0.04, 0.12) * (1.4 if is_cyclist or usual_mps < 1 else 1)
    pace = np.exp(spread * drift(rng, (_STEPS,), 6.0 * RATE_HZ, 0.5 * RATE_HZ))
    is_going = rng.random() > place.standing * (0.4 if is_cyclist else 1)
    going, step = np.zeros(_STEPS), 0
    while step < _STEPS:
        # Whoever stands at the start may well stay, and a pause on the way is shorter.
        mean_s = 90 / place.restlessness if is_going else 12 if step else 50
        steps = int(rng.exponential(mean_s * RATE_HZ)) + 2 * RATE_HZ
        going[step : step + steps], step, is_going = is_going, step + steps, not is_going
    return usual_mps * pace * smoothed(going, RATE_HZ * (1.6 if is_cyclist else 0.4))


def _agents(rng: np.random.Generator, crowd: _Crowd, clip: int) -> list[Agent]:
    centre_m, velocity_mps = _walk(crowd)
    centre_m += sway_m(rng, centre_m.shape) * np.where(crowd.is_cyclist, 0.3, 1)[:, None]
    facing = velocity_mps + 0.15 * crowd.course
    agents = []
    for person, is_cyclist in enumerate(crowd.is_cyclist):
        body = draw_body(rng, "bicycle" if is_cyclist else "pedestrian")
        forward = smoothed(facing[person], 2.0)[_WARM_UP:]
        agents.append(
            Agent(f"person.{clip}.{person}", body, 0, centre_m[person, _WARM_UP:], forward)
        )
    return agents


def _walk(crowd: _Crowd) -> tuple[np.ndarray, np.ndarray]:
    """Each person tends to its wished velocity and its place in the group, and steers clear."""
    is_together = crowd.group[:, None] == crowd.group
    mean_of_group = is_together / is_together.sum(axis=1, keepdims=True)
    berth_m = np.where(crowd.is_cyclist, 0.75, 0.45)
    clearance_m = np.where(is_together, 1e-6, berth_m[:, None] + berth_m)
    lag_s = np.where(crowd.is_cyclist, 0.9, 0.55)
    place_m, own_mps = crowd.start_m, crowd.course[:, 0] * crowd.wish_mps[:, 0]
    centre_m, velocity_mps = np.zeros((2, *crowd.course.shape), complex)
    for step, (course, wish_mps) in enumerate(zip(crowd.course.T, crowd.wish_mps.T, strict=True)):
        if step % 2 == 0:
            dodge_mps2 = _dodge_mps2(place_m, own_mps, clearance_m)
        gap_m = (mean_of_group * place_m).sum(axis=1) + crowd.slot_m * course - place_m
        alertness = np.minimum(wish_mps / 0.6, 1)  # Those who stand leave the dodging to others.
        wanted_mps = course * wish_mps + 0.4 * alertness * gap_m
        own_mps = own_mps + ((wanted_mps - own_mps) / lag_s + alertness * dodge_mps2) / RATE_HZ
        place_m = place_m + own_mps / RATE_HZ
        centre_m[:, step], velocity_mps[:, step] = place_m, own_mps
    return centre_m, velocity_mps


def _dodge_mps2(place_m: np.ndarray, own_mps: np.ndarray, clearance_m: np.ndarray) -> np.ndarray:
    """Pushes each person away from where another will be when they are nearest."""
    apart_m, closing_mps = place_m[:, None] - place_m, own_mps[:, None] - own_mps
    until_s = -(apart_m * closing_mps.conj()).real / (abs(closing_mps) ** 2 + 1e-3)
    until_s = np.clip(until_s, 0, _FORESIGHT_S)
    miss_m = apart_m + closing_mps * until_s
    distance_m = abs(miss_m) + 1e-6
    urgency = np.maximum(1 - distance_m / clearance_m, 0) * (1 - until_s / _FORESIGHT_S)
    push_mps2 = (2.2 * urgency * miss_m / distance_m).sum(axis=1)
    return push_mps2 / np.maximum(abs(push_mps2) / 1.5, 1)
