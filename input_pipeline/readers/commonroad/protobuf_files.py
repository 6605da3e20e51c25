"""Scenarios as one protobuf message, as commonroad-io wrote them from 2022 to release 2024.3."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.readers.common.parsing import points_of
from input_pipeline.readers.common.protobuf import Schema
from input_pipeline.readers.commonroad.scenario import Adjacent, Box, Lanelet, Obstacle, Scenario

SCHEMA = Schema(
    {
        "CommonRoad": {
            1: "Information information",
            4: "Lanelet* lanelets",
            8: "Obstacle* static_obstacles",
            9: "Obstacle* dynamic_obstacles",
        },
        "Information": {1: "bytes version", 2: "bytes benchmark_id", 7: "double step_s"},
        "Lanelet": {
            1: "uint32 id",
            2: "Points left_bound",
            3: "Points right_bound",
            5: "uint32* successors",
            6: "uint32 left",
            7: "uint32 right",
            8: "bool left_is_oncoming",
            9: "bool right_is_oncoming",
            11: "int32* kinds",
        },
        "Obstacle": {
            1: "uint32 id",
            2: "int32 kind",
            3: "Shape shape",
            4: "State initial_state",
            5: "Prediction prediction",
        },
        "Prediction": {1: "Trajectory trajectory"},
        "Trajectory": {2: "State* states"},
        "State": {
            1: "Point point",
            2: "Shape shape",
            3: "Real orientation",
            4: "Real velocity",
            35: "Step step_before_2023",
            39: "Step step",
        },
        "Real": {1: "double exact", 2: "RealInterval interval"},
        "RealInterval": {1: "double start", 2: "double end"},
        "Step": {1: "int32 exact", 2: "StepInterval interval"},
        "StepInterval": {1: "int32 start", 2: "int32 end"},
        "Shape": {1: "Rectangle rectangle", 2: "Circle circle", 3: "Points polygon"},
        "Rectangle": {1: "double length", 2: "double width", 3: "Point centre", 4: "double turn"},
        "Circle": {1: "double radius", 2: "Point centre"},
        "Points": {1: "Point* points"},
        "Point": {1: "double x", 2: "double y"},
    }
)
_OBSTACLE_KINDS = {
    0: "unknown",
    1: "car",
    2: "truck",
    3: "bus",
    4: "bicycle",
    5: "pedestrian",
    6: "priorityVehicle",
    7: "parkedVehicle",
    9: "train",
    11: "motorcycle",
    12: "taxi",
}
_LANELET_KINDS = {11: "sidewalk", 12: "crosswalk"}


def parse(path: Path) -> Scenario:
    message = SCHEMA.parse(path.read_bytes())
    about = message.information
    if about.version not in (b"2018b", b"2020a") or not about.step_s or not message.lanelets:
        raise InputError(
            f"{path}: it is cut off, is not a CommonRoad scenario, or is in the 2024 format of "
            "separate map and dynamic files, which is not read. Download the scenario as XML."
        )
    return Scenario(
        benchmark_id=about.benchmark_id.decode(),
        step_s=about.step_s,
        lanelets=[_lanelet(lanelet) for lanelet in message.lanelets],
        obstacles=[
            *(_obstacle(obstacle, is_dynamic=True) for obstacle in message.dynamic_obstacles),
            *(_obstacle(obstacle, is_dynamic=False) for obstacle in message.static_obstacles),
        ],
    )


def _lanelet(message: Any) -> Lanelet:
    def adjacent(side: str) -> Adjacent | None:
        if not message.HasField(side):
            return None
        return Adjacent(str(getattr(message, side)), getattr(message, f"{side}_is_oncoming"))

    return Lanelet(
        id=str(message.id),
        kinds={_LANELET_KINDS[kind] for kind in message.kinds if kind in _LANELET_KINDS},
        left_m=_points(message.left_bound.points),
        right_m=_points(message.right_bound.points),
        successors=[str(successor) for successor in message.successors],
        on_left=adjacent("left"),
        on_right=adjacent("right"),
    )


def _obstacle(message: Any, is_dynamic: bool) -> Obstacle:
    states = [message.initial_state, *message.prediction.trajectory.states]
    return Obstacle(
        id=str(message.id),
        kind=_OBSTACLE_KINDS.get(message.kind, "structure"),
        is_dynamic=is_dynamic,
        box=_box(message.shape),
        states=np.array([_state(state) for state in states]),
    )


def _state(state: Any) -> tuple[float, ...]:
    # Both generations call themselves 2020a, so only the fields tell them apart.
    step = state.step if state.HasField("step") else state.step_before_2023
    return _value(step), *_position(state), _value(state.orientation), _value(state.velocity)


def _position(state: Any) -> tuple[float, float]:
    if state.HasField("point"):
        return state.point.x, state.point.y
    if box := _box(state.shape):
        return box.x_m, box.y_m
    if corners := state.shape.polygon.points:
        return tuple(_points(corners).mean(axis=0))
    return math.nan, math.nan


def _value(message: Any) -> float:
    if message.HasField("exact"):
        return message.exact
    if message.HasField("interval"):
        return (message.interval.start + message.interval.end) / 2
    return math.nan


def _box(shape: Any) -> Box | None:
    if shape.HasField("rectangle"):
        box = shape.rectangle
        return Box(box.length, box.width, box.centre.x, box.centre.y, box.turn)
    if shape.HasField("circle"):
        circle = shape.circle
        return Box(2 * circle.radius, 2 * circle.radius, circle.centre.x, circle.centre.y)
    return None


def _points(points: Iterable[Any]) -> np.ndarray:
    return points_of([(point.x, point.y) for point in points])
