"""What can be known at a target's present. Every model input is built from this alone."""

import cmath
import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from input_pipeline.features import sampling
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.headings import without_guesses
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene

_NO_MAP = RoadMap()


@dataclasses.dataclass(frozen=True)
class TargetFrame:
    """The origin is the target's present position, +x its heading and +y its left.

    A mirrored frame has +y to the right, which shows the scene as in a looking glass. A
    turned one has +x at an angle to the heading.
    """

    origin_m: Float[np.ndarray, "2"]
    heading_rad: float
    axes: Float[np.ndarray, "2 2"]  # Columns: this frame's x and y axes in the world.
    mirrored: bool

    @classmethod
    def of(
        cls, scene: Scene, agent: int, frame: int, mirrored: bool = False, turn_rad: float = 0.0
    ) -> "TargetFrame":
        heading_rad = float(scene.tracks.heading_rad[agent, frame]) + turn_rad
        cos, sin, side = math.cos(heading_rad), math.sin(heading_rad), -1 if mirrored else 1
        axes = np.array([[cos, -side * sin], [sin, side * cos]])
        return cls(scene.tracks.xy_m[agent, frame], heading_rad, axes, mirrored)

    def from_world(self, xy_m: Float[np.ndarray, "*points 2"]) -> Float[np.ndarray, "*points 2"]:
        return (xy_m - self.origin_m) @ self.axes

    def from_world_complex(self, points_m: np.ndarray) -> np.ndarray:
        """The same for points given as x + iy, which NumPy moves several times faster."""
        local_m = (points_m - complex(*self.origin_m.tolist())) * cmath.rect(1, -self.heading_rad)
        return local_m.conj() if self.mirrored else local_m

    def to_world(self, xy_m: Float[np.ndarray, "*points 2"]) -> Float[np.ndarray, "*points 2"]:
        return xy_m @ self.axes.T + self.origin_m

    def heading_from_world(self, heading_rad: np.ndarray) -> np.ndarray:
        return self.heading_rad - heading_rad if self.mirrored else heading_rad - self.heading_rad


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observation:
    """The agents seen at the present, target first and then by distance, in the target's frame.

    Steps run oldest first and end at the present. Values that are not valid mean nothing.

    Attributes:
        pose: The target's position and heading in the world.
        agents: Their places in the scene's tracks.
    """

    frame: TargetFrame
    pose: tuple[Float[np.ndarray, "2"], float]
    road_map: RoadMap
    time_s: Float[np.ndarray, "steps"]  # 0 at the present.
    agents: Int[np.ndarray, "agents"]
    distance_m: Float[np.ndarray, "agents"]
    classes: Int[np.ndarray, "agents"]
    size_m: Float[np.ndarray, "agents 2"]
    xy_m: Float[np.ndarray, "agents steps 2"]
    heading_rad: Float[np.ndarray, "agents steps"]
    valid: Bool[np.ndarray, "agents steps"]
    speed_mps: Float[np.ndarray, "agents steps"] | None


class Example(NamedTuple):
    """A target, and how to look at it.

    Attributes:
        stride: How many of the scene's frames make one of the model's steps. It may be a fraction.
        hides_map: Whether to look as if the scene had no map.
        hidden_steps: How many of the history's oldest steps count as not observed.
        hides_lanes: Whether a scene graph has the road's edges, though the map has lanes too.
        hides_neighbours: Whether each agent of a scene graph sees no other.
        noise_seed: If it is set, a scene graph has the faults of a poor sensor, drawn from it.
        scale: What a scene graph's lengths, and those of its agents' futures, are multiplied by.
        pace: How many times faster than life they are played.
    """

    scene: Scene
    agent: int
    frame: int
    mirrored: bool = False
    turn_rad: float = 0.0
    stride: float = 1.0
    hides_map: bool = False
    hidden_steps: int = 0
    hides_lanes: bool = False
    hides_neighbours: bool = False
    noise_seed: int | None = None
    scale: float = 1.0
    pace: float = 1.0

    def target_frame(self, spec: FeatureSpec) -> TargetFrame:
        scene, agent, frame, mirrored, turn_rad, *_ = self
        if not spec.align_heading:
            turn_rad -= float(scene.tracks.heading_rad[agent, frame])
        return TargetFrame.of(scene, agent, frame, mirrored, turn_rad)

    def true_paths(
        self,
        agents: Int[np.ndarray, "agents"],
        view: TargetFrame,
        steps: int,
        now: int | None = None,
    ) -> tuple[Float[np.ndarray, "agents steps 2"], Bool[np.ndarray, "agents steps"]]:
        """Returns where agents went next, and which steps are recorded by the frame `now`."""
        tracks, frames = self.scene.tracks, len(self.scene.time_s) if now is None else now + 1
        ahead = sampling.future(self.frame, self.stride, steps, frames)
        valid, xy_m = ahead.valid(tracks.valid, agents), ahead.values(tracks.xy_m, agents)
        return np.where(valid[..., None], view.from_world(xy_m), 0), valid


def observe(example: Example, spec: FeatureSpec) -> Observation:
    scene, agent, frame, *_ = example
    tracks, view, steps = scene.tracks, example.target_frame(spec), spec.window.history_steps
    reads_others = spec.neighbours or spec.raster
    seen = tracks.valid[:, frame].nonzero()[0] if reads_others else np.array([agent])
    offset_m = tracks.xy_m[seen, frame] - view.origin_m
    distance_m = np.hypot(offset_m[:, 0], offset_m[:, 1])
    order = np.lexsort((seen != agent, distance_m))
    agents = seen[order]

    past = sampling.past(frame, example.stride, steps)
    valid = past.valid(tracks.valid, agents)
    if example.hidden_steps:
        valid = valid & (np.arange(steps) >= example.hidden_steps)
    xy_m, heading_rad = past.values(tracks.xy_m, agents), past.angles(tracks.heading_rad, agents)
    if tracks.heading_known is not None:
        heading_rad = without_guesses(heading_rad, past.valid(tracks.heading_known, agents))
    if tracks.standing is not None:
        xy_m = _without_jitter(xy_m, past.valid(tracks.standing, agents) | ~valid)
    return Observation(
        frame=view,
        pose=(view.origin_m, float(tracks.heading_rad[agent, frame])),
        road_map=_NO_MAP if example.hides_map else scene.road_map,
        time_s=past.values(scene.time_s[None], agents[:1] * 0)[0] - scene.time_s[frame],
        agents=agents,
        distance_m=distance_m[order],
        classes=tracks.classes[agents],
        size_m=tracks.size_m[agents, frame],
        xy_m=view.from_world(xy_m.reshape(-1, 2)).reshape(-1, steps, 2),
        heading_rad=view.heading_from_world(heading_rad),
        valid=valid,
        speed_mps=None if tracks.speed_mps is None else past.values(tracks.speed_mps, agents),
    )


def _without_jitter(
    xy_m: Float[np.ndarray, "agents steps 2"], standing: Bool[np.ndarray, "agents steps"]
) -> Float[np.ndarray, "agents steps 2"]:
    """Holds each agent at its present position for as long as it has stood."""
    has_stood = np.logical_and.accumulate(standing[:, ::-1], axis=1)[:, ::-1]
    return np.where(has_stood[..., None], xy_m[:, -1:], xy_m)
