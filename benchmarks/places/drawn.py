"""Simulated sites whose routes, paces and stopping places are drawn at random.

They add to SUMO's worlds what those lack: long watches, and walkers with habits.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

import mfjax
from input_pipeline.geometry import as_pairs
from input_pipeline.headings import headings_from_motion

RATE_HZ = 2
_PACES_MPS = {"PEDESTRIAN": (0.9, 1.6), "BICYCLE": (3.0, 6.0), "CAR": (6.0, 16.0)}
_LONGEST_S = 90


class Route(NamedTuple):
    kind: str
    along_m: np.ndarray
    points_m: np.ndarray
    pace_mps: np.ndarray
    stop_m: float  # Infinite if no one stops.
    stopping: float


def site(seed: int, duration_s: float = 0, strays: float = 0) -> mfjax.Scene:
    """`strays` is the share that follow no route. It and the duration are random by default."""
    rng = np.random.default_rng([seed, 1])
    kinds = [["PEDESTRIAN"], ["PEDESTRIAN", "BICYCLE"], ["CAR"], ["CAR", "CAR", *_PACES_MPS]][
        seed % 4
    ]
    radius_m = rng.uniform(35, 110) if "CAR" in kinds else rng.uniform(7, 16) * len(kinds)
    gates_m = radius_m * np.exp(2j * np.pi * rng.random(rng.integers(2, 7)))
    hubs_m = 0.3 * radius_m * _normal(rng, rng.integers(1, 4))
    routes = [_route(rng, rng.choice(kinds), gates_m, hubs_m) for _ in range(rng.integers(2, 12))]
    shares, strays = rng.dirichlet(np.ones(len(routes))), max(rng.uniform(0, 0.5) ** 2, strays)
    frames, count = RATE_HZ * int(rng.uniform(100, 240)), int(np.exp(rng.uniform(3.2, 5.2)))
    if duration_s:
        frames, count = round(RATE_HZ * duration_s), round(duration_s / 6)
    looseness, classes = np.exp(rng.uniform(-1, 0.7, 3)), []
    xy_m, valid = np.zeros((count, frames), complex), np.zeros((count, frames), bool)
    for agent, start in enumerate(rng.integers(0, frames - 10, count)):
        route = routes[rng.choice(len(routes), p=shares)]
        if rng.random() < strays:
            route = _route(rng, route.kind, rng.permutation(gates_m), hubs_m * _normal(rng, 1))
        path_m = _trip(rng, route, *looseness)[: frames - start]
        xy_m[agent, start:][: len(path_m)], valid[agent, start:][: len(path_m)] = path_m, True
        classes.append(mfjax.AgentClass[route.kind])
    heading_rad, known = headings_from_motion(as_pairs(xy_m), valid)
    tracks = mfjax.Tracks(
        ids=tuple(map(str, range(count))),
        classes=classes,
        xy_m=as_pairs(xy_m),
        heading_rad=heading_rad,
        heading_known=known,
        size_m=(1.0, 1.0),
        valid=valid,
    )
    time_s = np.arange(frames) / RATE_HZ
    return mfjax.Scene(id=f"drawn-{seed}", time_s=time_s, tracks=tracks, targets=np.argwhere(valid))


def _route(rng: np.random.Generator, kind: str, gates_m: np.ndarray, hubs_m: np.ndarray) -> Route:
    """It runs straight from a gate, past a hub or two, to another, and rounds its corners."""
    first_m, last_m = rng.choice(gates_m, 2, replace=False)
    hubs_m = rng.permutation(hubs_m)[: rng.integers(1, 3)]
    corners_m = np.array([first_m, *hubs_m[abs(hubs_m - first_m).argsort()], last_m])
    corners_m += 0.04 * abs(first_m) * _normal(rng, len(corners_m))
    marks_m = np.append(0, abs(np.diff(corners_m)).cumsum())
    pace_mps = rng.uniform(*_PACES_MPS[kind])
    points_m = np.interp(np.linspace(0, marks_m[-1], 200), marks_m, corners_m)
    rounding = rng.uniform(0.4, 1.5) * pace_mps * 200 / marks_m[-1]
    points_m = scipy.ndimage.gaussian_filter1d(points_m, rounding, mode="nearest")
    along_m = np.append(0, (abs(np.diff(points_m)) + 1e-6).cumsum())
    bend = abs(np.gradient(np.unwrap(np.angle(np.gradient(points_m))), along_m))
    paces_mps = np.minimum(pace_mps, np.sqrt(rng.uniform(1.5, 3.5) / (bend + 1e-4)))
    paces_mps = scipy.ndimage.gaussian_filter1d(paces_mps, rounding + 3, mode="nearest")
    paces_mps *= np.exp(rng.uniform(0, 0.2) * _smooth(rng, 200, 25))
    stop_m = along_m[-1] * rng.uniform(0.2, 0.7) if rng.random() < 0.4 else np.inf
    return Route(kind, along_m, points_m, paces_mps, stop_m, rng.uniform(0.1, 0.9))


def _trip(rng: np.random.Generator, route: Route, wide: float, varied: float, restless: float):
    steps, is_walker = _LONGEST_S * RATE_HZ, route.kind == "PEDESTRIAN"
    whim = 0.1 * restless * _smooth(rng, steps, 5) + 0.13 * varied * rng.normal()
    stop_m = route.stop_m if rng.random() < route.stopping else np.inf
    stop_m -= rng.exponential(0.5 if is_walker else 4)
    wait, eagerness = rng.exponential(8) * RATE_HZ, rng.uniform(0.7, 2.2)
    along_m, speed_mps = [0.0], route.pace_mps[0] * np.exp(whim[0])
    for factor in np.exp(whim).tolist():
        if (at_m := along_m[-1]) > route.along_m[-1]:
            break
        wish_mps = factor * np.interp(at_m, route.along_m, route.pace_mps)
        wish_mps = min(wish_mps, speed_mps + eagerness / RATE_HZ)
        if wait > 0:
            wish_mps = min(wish_mps, (2 * eagerness * max(stop_m - at_m, 0)) ** 0.5)
            wait -= wish_mps < 0.1
        along_m.append(at_m + (speed_mps + wish_mps) / 2 / RATE_HZ)
        speed_mps = wish_mps
    shares = np.array(along_m[:-1]) / route.along_m[-1]
    aside_m = (0.7 if is_walker else 0.3) * wide * (rng.normal() + 0.7 * _smooth(rng, 200, 25))
    left = 1j * np.exp(1j * np.angle(np.gradient(route.points_m)))
    left = scipy.ndimage.gaussian_filter1d(left, 8, mode="nearest")
    path_m = np.interp(shares, route.along_m / route.along_m[-1], route.points_m + aside_m * left)
    return path_m + (0.04 * restless * is_walker) * _normal(rng, len(path_m))


def _smooth(rng: np.random.Generator, count: int, span: float) -> np.ndarray:
    """Noise with a deviation of about 1, which changes over `span` steps."""
    white = rng.normal(size=count)
    return scipy.ndimage.gaussian_filter1d(white, span, mode="wrap") * (3.5 * span) ** 0.5


def _normal(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.normal(size=(count, 2)) @ [1, 1j] / 2**0.5
