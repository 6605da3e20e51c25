"""`Batch`: fixed-shape arrays in each target's own frame (+x ahead, +y left).

The types are named tuples, so JAX takes them as pytrees although this package never imports it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from input_pipeline.features.distance_fields import DistanceField, drivable_fields, fields_around
from input_pipeline.features.kinematics import kinematics
from input_pipeline.features.lanes import IN_REACH, Lines, nearby_lanes, outgoing_routes, reach_maps
from input_pipeline.features.observation import Example, Observation, observe
from input_pipeline.features.raster import draw_rasters
from input_pipeline.features.scene_graph import Crop, SceneGraph, scene_graphs, true_paths
from input_pipeline.features.spec import Array, FeatureSpec, NeighbourSpec
from input_pipeline.geometry import wrap_angle
from input_pipeline.scene import IS_MOTORISED, AgentClass, Scene, Tracks


class History(NamedTuple):
    """Agents' past states, oldest first, ending at the present. What is not valid is 0.

    The rates are backward differences over the true time since the agent's last observation, if
    that is in the window and at most 1.5 s older. The speed is the source's own where it measures
    one, and is then negative if the agent moves against its heading.

    Attributes:
        xy_m: Positions in the target's frame.
        heading_rad: Anticlockwise from +x, from -pi to pi.
        valid: Whether each step was observed.
        kinematics: Speed (m/s), acceleration (m/s^2) and yaw rate (rad/s).
        kinematics_valid: Which of those are known.
        classes: `AgentClass` numbers.
        size_m: Length and width.
    """

    xy_m: Float[Array, "*agents steps 2"]
    heading_rad: Float[Array, "*agents steps"]
    valid: Bool[Array, "*agents steps"]
    kinematics: Float[Array, "*agents steps 3"]
    kinematics_valid: Bool[Array, "*agents steps 3"]
    classes: Int[Array, "*agents"]
    size_m: Float[Array, "*agents 2"]


class Inputs(NamedTuple):
    """All that a model may read. Features that it did not ask for are None.

    Attributes:
        target: The target's own past.
        neighbours: The past of the agents around it, nearest first.
        raster: The RGB image of the map and the agents, with +x up.
        lanes: The nearest pieces of centreline, in the direction of travel.
        reach: The road ahead, as `ReachSpec` describes it.
        routes: The ways on through the lane graph.
        scene: The scene graph that `SceneSpec` describes.
    """

    target: History  # Leading axis: batch.
    neighbours: History | None = None  # Leading axes: batch, neighbour (nearest first).
    raster: UInt8[Array, "batch rows columns 3"] | None = None
    lanes: Lines | None = None
    reach: UInt8[Array, "batch side side"] | None = None
    routes: Lines | None = None
    scene: SceneGraph | None = None


class Track(NamedTuple):
    xy: Float[Array, "*agents steps 2"]
    valid: Bool[Array, "*agents steps"]


class Future(NamedTuple):
    """What really happened, and the road that it happened on: for losses and metrics alone.

    The fields after `valid` are None unless `FeatureSpec.labels` asks for them.

    Attributes:
        xy_m: The target's positions after the present, of shape (batch, steps, 2).
        valid: Whether each was observed, of shape (batch, steps).
    """

    xy_m: Float[Array, "batch steps 2"]
    valid: Bool[Array, "batch steps"]
    drivable: DistanceField | None = None
    routes: Lines | None = None
    reachable: DistanceField | None = None
    velocity_mps: Track | None = None
    neighbours_m: Track | None = None
    agents_m: Track | None = None  # Those that a scene graph forecasts, each in its own frame.


class Batch(NamedTuple):
    """Examples on the first axis of every array, each in its target's frame.

    Attributes:
        inputs: All that a model may read. It is built from the past alone.
        future: What then happened, which only losses and metrics may read.
    """

    inputs: Inputs
    future: Future | None = None


def build_batch(
    examples: Sequence[Example], spec: FeatureSpec, *, with_future: bool = False
) -> Batch:
    views = [observe(example, spec) for example in examples]
    crops = [Crop.around(example, spec) for example in examples] if spec.scene else []
    inputs = Inputs(
        *_histories(views, spec.neighbours, spec.window.history_steps),
        raster=draw_rasters(views, spec.raster) if spec.raster else None,
        lanes=nearby_lanes(views, spec.lanes) if spec.lanes else None,
        reach=reach_maps(views, spec.reach) if spec.reach else None,
        routes=outgoing_routes(views, spec.window) if spec.routes else None,
        scene=scene_graphs(crops, spec) if spec.scene else None,
    )
    if not with_future:
        return Batch(inputs)
    future = _future(examples, views, spec, inputs)
    if spec.scene and "agents" in spec.labels:
        future = future._replace(agents_m=Track(*true_paths(crops, spec)))
    return Batch(inputs, future)


def blank_batch(spec: FeatureSpec) -> Batch:
    """Returns one example of a lone agent at rest, for the shapes and types of its arrays."""
    tracks = Tracks.from_rows(
        ids=["0"],
        classes=[AgentClass.CAR],
        num_frames=1,
        agents=np.zeros(1, int),
        frames=np.zeros(1, int),
        xy_m=np.zeros((1, 2)),
        heading_rad=np.zeros(1),
        size_m=np.ones((1, 2)),
    )
    scene = Scene(id="blank", time_s=np.zeros(1), tracks=tracks, targets=np.zeros((1, 2), int))
    return build_batch([Example(scene, 0, 0)], spec, with_future=True)


def _histories(
    views: Sequence[Observation], spec: NeighbourSpec | None, steps: int
) -> tuple[History, History | None]:
    shape = (len(views), 1 + (spec.count if spec else 0), steps)
    time_s = np.stack([view.time_s for view in views])[:, None]
    xy_m, heading_rad, valid = np.zeros((*shape, 2)), np.zeros(shape), np.zeros(shape, bool)
    classes, size_m = np.zeros(shape[:2], np.int32), np.zeros((*shape[:2], 2), np.float32)
    speed_mps = np.full(shape, np.nan) if any(v.speed_mps is not None for v in views) else None
    for row, view in enumerate(views):
        agents = _target_and_neighbours(view, spec)
        slots = (row, slice(len(agents)))
        xy_m[slots] = view.xy_m[agents]
        heading_rad[slots] = view.heading_rad[agents]
        valid[slots] = view.valid[agents]
        classes[slots] = view.classes[agents]
        size_m[slots] = view.size_m[agents]
        if speed_mps is not None and view.speed_mps is not None:
            speed_mps[slots] = view.speed_mps[agents]

    rates, rates_valid = kinematics(time_s, xy_m, heading_rad, valid, speed_mps)
    history = History(
        xy_m=np.where(valid[..., None], xy_m, 0).astype(np.float32),
        heading_rad=np.where(valid, wrap_angle(heading_rad), 0).astype(np.float32),
        valid=valid,
        kinematics=rates.astype(np.float32),
        kinematics_valid=rates_valid,
        classes=classes,
        size_m=size_m,
    )
    target = History(*(field[:, 0] for field in history))
    return target, History(*(field[:, 1:] for field in history)) if spec else None


def _target_and_neighbours(view: Observation, spec: NeighbourSpec | None) -> np.ndarray:
    if spec is None:
        return np.zeros(1, int)
    wanted = view.distance_m <= spec.radius_m
    if spec.motorised_only:
        wanted[1:] &= IS_MOTORISED[view.classes[1:]]
    return wanted.nonzero()[0][: 1 + spec.count]


def _future(
    examples: Sequence[Example], views: Sequence[Observation], spec: FeatureSpec, inputs: Inputs
) -> Future:
    others = spec.neighbours if "neighbours" in spec.labels else None
    xy_m, valid = _true_paths(examples, views, others, spec.window.future_steps)
    future = Future(
        xy_m=xy_m[:, 0],
        valid=valid[:, 0],
        drivable=drivable_fields(views, spec.window) if "drivable" in spec.labels else None,
        routes=outgoing_routes(views, spec.window) if "routes" in spec.labels else None,
        neighbours_m=Track(xy_m[:, 1:], valid[:, 1:]) if others else None,
    )
    if "velocity" in spec.labels:
        moved = future.valid & np.insert(future.valid[:, :-1], 0, True, axis=1)
        steps_m = np.diff(future.xy_m, axis=1, prepend=np.float32(0)) * moved[..., None]
        future = future._replace(velocity_mps=Track(steps_m * spec.window.rate_hz, moved))
    if "reachable" in spec.labels and spec.reach:
        areas = np.where(inputs.reach == IN_REACH, np.uint8(255), np.uint8(0))
        future = future._replace(reachable=fields_around(areas, spec.reach.raster))
    return future


def _true_paths(
    examples: Sequence[Example],
    views: Sequence[Observation],
    spec: NeighbourSpec | None,
    steps: int,
) -> Track:
    """Returns where the target and then each of its neighbours went."""
    valid = np.zeros((len(examples), 1 + (spec.count if spec else 0), steps), bool)
    xy_m = np.zeros((*valid.shape, 2), np.float32)
    for row, (example, view) in enumerate(zip(examples, views, strict=True)):
        agents = view.agents[_target_and_neighbours(view, spec)]
        slots = (row, slice(len(agents)))
        xy_m[slots], valid[slots] = example.true_paths(agents, view.frame, steps)
    return Track(xy_m, valid)
