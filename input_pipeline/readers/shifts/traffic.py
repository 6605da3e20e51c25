"""A scene's tracks, and the requests that are its targets."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from input_pipeline.readers.common.agents import signed_speed_mps
from input_pipeline.scene import AgentClass, Tracks

_Agent = tuple[str, AgentClass]


def tracks_and_targets(message: Any) -> tuple[Tracks, np.ndarray]:
    present = len(message.past_vehicles) - 1
    places: dict[_Agent, int] = {}
    cells, states = [], []
    for agent, frame, track in _observations(message):
        cells.append((places.setdefault(agent, len(places)), frame))
        xy, size, velocity = track.position, track.dimensions, track.velocity
        states.append((xy.x, xy.y, size.x, size.y, velocity.x, velocity.y, track.yaw))
    agents, frames = np.array(cells, int).reshape(-1, 2).T
    xy_m, size_m, velocity_mps, yaw_rad = np.hsplit(np.reshape(states, (-1, 7)), [2, 4, 6])
    classes = np.array([kind for _, kind in places], int)
    walking_rad = np.arctan2(velocity_mps[:, 1], velocity_mps[:, 0])  # Pedestrians have no yaw.
    heading_rad = np.where(classes[agents] == AgentClass.PEDESTRIAN, walking_rad, yaw_rad[:, 0])
    tracks = Tracks.from_rows(
        ids=[_track_id(agent, places) for agent in places],
        classes=classes,
        num_frames=present + 1 + len(message.future_vehicles),
        agents=agents,
        frames=frames,
        xy_m=xy_m,
        heading_rad=heading_rad,
        size_m=size_m,
        speed_mps=signed_speed_mps(velocity_mps, heading_rad),
    )
    requested = dict.fromkeys((str(r.track_id), AgentClass.CAR) for r in message.requests)
    candidates = [places[agent] for agent in requested if agent in places]
    # Like the official loader, drop a request whose track is missing from a future step.
    targets = [(agent, present) for agent in candidates if tracks.valid[agent, present:].all()]
    return tracks, np.array(targets, int)


def _observations(message: Any) -> Iterator[tuple[_Agent, int, Any]]:
    past = len(message.past_vehicles)

    def timed(earlier: Any, later: Any) -> Iterator[tuple[int, Any]]:
        return itertools.chain(enumerate(earlier, past - len(earlier)), enumerate(later, past))

    for kind, steps in (
        (AgentClass.CAR, timed(message.past_vehicles, message.future_vehicles)),
        (AgentClass.PEDESTRIAN, timed(message.past_pedestrians, message.future_pedestrians)),
    ):
        for frame, step in steps:
            for track in step.tracks:
                yield (str(track.id), kind), frame, track
    for frame, track in timed(message.past_ego, message.future_ego):
        yield ("ego", AgentClass.CAR), frame, track


def _track_id(agent: _Agent, agents: dict[_Agent, int]) -> str:
    name, kind = agent
    is_taken = kind == AgentClass.PEDESTRIAN and (name, AgentClass.CAR) in agents
    return f"pedestrian-{name}" if is_taken else name
