"""Turns a stretch of simulated motion into a scene."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from input_pipeline.benchmark import SUMO_WORLDS
from input_pipeline.geometry import as_pairs
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene, Tracks
from input_pipeline.worlds.road_users import Body

RATE_HZ = round(SUMO_WORLDS.window.rate_hz)
FRAMES = 20 * RATE_HZ + 1
_GRAIN = 2.0**-11  # In metres and radians. Values that end in zero bits compress well.


class Agent(NamedTuple):
    """A road user's centre and direction at consecutive frames, from the frame `first` on."""

    id: str
    body: Body
    first: int
    centre_m: Complex[np.ndarray, "frames"]
    forward: Complex[np.ndarray, "frames"]

    def during(self, start: int) -> "Agent":
        """Returns the part in the scene that begins at the frame `start`, which may be empty."""
        part = slice(max(start - self.first, 0), max(start + FRAMES - self.first, 0))
        first = max(self.first - start, 0)
        return Agent(self.id, self.body, first, self.centre_m[part], self.forward[part])


class Clip(NamedTuple):
    agents: list[Agent]
    road_map: RoadMap
    start_s: float = 0.0  # On its world's clock.


def to_scene(clip: Clip, id: str, tags: Mapping[str, str], is_mirrored: bool) -> Scene:
    centre_m, forward = np.zeros((2, len(clip.agents), FRAMES), complex)
    valid, road_map = np.zeros(centre_m.shape, bool), clip.road_map
    for row, agent in enumerate(clip.agents):
        frames = row, slice(agent.first, agent.first + len(agent.centre_m))
        centre_m[frames], forward[frames], valid[frames] = agent.centre_m, agent.forward, True
    if is_mirrored:
        centre_m, forward = centre_m.conj(), forward.conj()
        road_map = road_map.transformed(np.diag([1.0, -1.0, 1.0]))
    tracks = Tracks(
        ids=tuple(agent.id for agent in clip.agents),
        classes=np.array([agent.body.kind for agent in clip.agents], int),
        xy_m=np.rint(as_pairs(centre_m) / _GRAIN) * _GRAIN,
        heading_rad=np.trunc(np.angle(forward) / _GRAIN) * _GRAIN,
        size_m=np.array([agent.body[1:] for agent in clip.agents]).reshape(-1, 2),
        valid=valid,
    )
    time_s = clip.start_s + np.arange(FRAMES) / RATE_HZ
    return Scene(
        id=id,
        time_s=time_s,
        tracks=tracks,
        targets=targets_among(valid),
        road_map=road_map,
        tags=tags,
    )


def targets_among(valid: np.ndarray) -> np.ndarray:
    """Once a second, everyone who was seen before and is still there at the horizon."""
    window = SUMO_WORLDS.window
    presents = np.arange(window.history_steps - 1, FRAMES - window.future_steps, RATE_HZ)
    is_target = valid[:, presents - 1] & valid[:, presents + window.future_steps]
    places, agents = np.nonzero(is_target.T)
    return np.stack([agents, presents[places]], axis=-1)
