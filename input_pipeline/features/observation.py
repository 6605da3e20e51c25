"""What can be known at a target's present. Every model input is built from this alone."""

import dataclasses
import math

import numpy as np
from jaxtyping import Bool, Float, Int

from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene


@dataclasses.dataclass(frozen=True)
class TargetFrame:
    """The origin is the target's present position, +x its heading and +y its left.

    A mirrored frame has +y to the right, which shows the scene as in a looking glass.
    """

    origin_m: Float[np.ndarray, "2"]
    heading_rad: float
    axes: Float[np.ndarray, "2 2"]  # Columns: this frame's x and y axes in the world.
    mirrored: bool

    @classmethod
    def of(cls, scene: Scene, agent: int, frame: int, mirrored: bool = False) -> "TargetFrame":
        heading_rad = float(scene.tracks.heading_rad[agent, frame])
        cos, sin, side = math.cos(heading_rad), math.sin(heading_rad), -1 if mirrored else 1
        axes = np.array([[cos, -side * sin], [sin, side * cos]])
        return cls(scene.tracks.xy_m[agent, frame], heading_rad, axes, mirrored)

    def from_world(self, xy_m: Float[np.ndarray, "*points 2"]) -> Float[np.ndarray, "*points 2"]:
        return (xy_m - self.origin_m) @ self.axes

    def to_world(self, xy_m: Float[np.ndarray, "*points 2"]) -> Float[np.ndarray, "*points 2"]:
        return xy_m @ self.axes.T + self.origin_m

    def heading_from_world(self, heading_rad: np.ndarray) -> np.ndarray:
        return self.heading_rad - heading_rad if self.mirrored else heading_rad - self.heading_rad


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observation:
    """The agents seen at the present, target first and then by distance, in the target's frame.

    Steps run oldest first and end at the present. Early in a scene there are fewer of them.
    """

    frame: TargetFrame
    road_map: RoadMap
    time_s: Float[np.ndarray, "steps"]  # 0 at the present.
    distance_m: Float[np.ndarray, "agents"]
    classes: Int[np.ndarray, "agents"]
    size_m: Float[np.ndarray, "agents 2"]
    xy_m: Float[np.ndarray, "agents steps 2"]
    heading_rad: Float[np.ndarray, "agents steps"]
    valid: Bool[np.ndarray, "agents steps"]


def observe(
    scene: Scene, agent: int, frame: int, steps: int, mirrored: bool = False
) -> Observation:
    tracks = scene.tracks
    view = TargetFrame.of(scene, agent, frame, mirrored)
    past = slice(max(frame + 1 - steps, 0), frame + 1)
    seen = tracks.valid[:, frame].nonzero()[0]
    distance_m = np.hypot(*(tracks.xy_m[seen, frame] - view.origin_m).T)
    order = np.lexsort((seen != agent, distance_m))
    agents = seen[order]
    return Observation(
        frame=view,
        road_map=scene.road_map,
        time_s=scene.time_s[past] - scene.time_s[frame],
        distance_m=distance_m[order],
        classes=tracks.classes[agents],
        size_m=tracks.size_m[agents, frame],
        xy_m=view.from_world(tracks.xy_m[agents, past]),
        heading_rad=view.heading_from_world(tracks.heading_rad[agents, past]),
        valid=tracks.valid[agents, past],
    )
