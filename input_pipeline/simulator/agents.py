"""Turns progress along paths into tracks of boxes, and picks the targets among them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.geometry import wrap_angle
from input_pipeline.scene import IS_MOTORISED, AgentClass, Tracks
from input_pipeline.simulator.fleet import Fleet
from input_pipeline.simulator.layouts import Network
from input_pipeline.simulator.mapping import WALKWAY_M
from input_pipeline.simulator.paths import to_xy

WHEELBASE = 0.65  # As a share of length.
MAX_TARGETS = 80
MIN_TRAVEL_M = 3.0


class Agent(NamedTuple):
    kind: int
    size_m: tuple[float, float]
    centre_m: Complex[np.ndarray, "frames"]
    forward: Complex[np.ndarray, "frames"]
    valid: Bool[np.ndarray, "frames"]


def vehicles(
    rng: np.random.Generator,
    network: Network,
    fleet: Fleet,
    along_m: Float[np.ndarray, "vehicles frames"],
) -> Iterator[Agent]:
    """Puts both axles on the route, so that headings change smoothly and bodies cut corners."""
    for i, length_m in enumerate(fleet.length_m):
        path = network.route_paths[fleet.route[i]]
        axles_m = along_m[i] + WHEELBASE * length_m * np.array([[-0.5], [0.5]])
        # Sway is a function of distance, not of time: a waiting vehicle stays still.
        sway = np.sin(2 * np.pi * (axles_m / rng.uniform(70, 140) + rng.random()))
        rear_m, front_m = path.at(
            axles_m, fleet.wander_m[i] * (rng.uniform(-0.6, 0.6) + 0.4 * sway)
        )
        valid = abs(along_m[i] - path.length_m / 2) < (path.length_m - length_m) / 2 - 0.5
        size_m = length_m, fleet.width_m[i]
        yield Agent(fleet.classes[i], size_m, (rear_m + front_m) / 2, front_m - rear_m, valid)


def pedestrians(
    rng: np.random.Generator, network: Network, time_s: Float[np.ndarray, "frames"]
) -> Iterator[Agent]:
    """Walks at most one person each way on each walkway, in separate files so that none meet."""
    for kerb in network.kerbs:
        for direction, file in ((1, 0.7), (-1, 0.3)):
            if rng.random() < 0.6:
                path = kerb.offset(-file * WALKWAY_M)
                walked_m = direction * rng.uniform(0.9, 1.7) * time_s
                along_m = rng.uniform(0.2, 0.8) * path.length_m + walked_m
                centre_m, ahead_m = path.at([along_m, along_m + 0.1 * direction])
                valid = abs(along_m - path.length_m / 2) < path.length_m / 2 - 0.5
                yield Agent(AgentClass.PEDESTRIAN, (0.6, 0.6), centre_m, ahead_m - centre_m, valid)


def to_tracks(agents: list[Agent], mirrored: bool) -> Tracks:
    """Returns the tracks of those who come into view, reflected in the x axis if `mirrored`."""
    seen = [agent for agent in agents if agent.valid.any()]
    classes, size_m, centre_m, forward, valid = map(np.array, zip(*seen, strict=True))
    if mirrored:
        centre_m, forward = centre_m.conj(), forward.conj()
    return Tracks(
        ids=tuple(f"agent-{i}" for i in range(len(seen))),
        classes=classes,
        xy_m=to_xy(centre_m),
        heading_rad=np.angle(forward),
        size_m=size_m,
        valid=valid,
    )


def pick_targets(
    rng: np.random.Generator, tracks: Tracks, future_steps: int
) -> Int[np.ndarray, "targets 2"]:
    """Returns moving motor vehicles that have a past and a whole future, favouring turns."""
    # Nobody returns after leaving, so the two ends of a window vouch for all of it.
    eligible = tracks.valid[:, : -future_steps - 1] & tracks.valid[:, future_steps + 1 :]
    agent, before = np.nonzero(eligible & IS_MOTORISED[tracks.classes, None])
    now, end = (agent, before + 1), (agent, before + 1 + future_steps)
    moving = np.linalg.norm(tracks.xy_m[end] - tracks.xy_m[now], axis=-1) >= MIN_TRAVEL_M
    targets = np.stack(now, axis=-1)[moving]
    if len(targets) <= MAX_TARGETS:
        return targets
    weight = 0.5 + abs(wrap_angle(tracks.heading_rad[end] - tracks.heading_rad[now]))[moving]
    kept = rng.choice(len(targets), MAX_TARGETS, replace=False, p=weight / weight.sum())
    return targets[np.sort(kept)]
