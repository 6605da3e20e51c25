"""Scenarios in the 2018b and 2020a XML."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.readers.common.parsing import parse_xml, points_of
from input_pipeline.readers.commonroad.scenario import Adjacent, Box, Lanelet, Obstacle, Scenario

_VERSIONS = ("2018b", "2020a")
_STATES = "(initialState|trajectory/state)"
# For each column of a state: where its exact value is, and what to average if it is uncertain.
_COLUMNS = (
    ("time/exact", "time/*"),
    ("position/point/x", "position/point/x|position/*/center/x|position/polygon/point/x"),
    ("position/point/y", "position/point/y|position/*/center/y|position/polygon/point/y"),
    ("orientation/exact", "orientation/*"),
    ("velocity/exact", "velocity/*"),
)


def parse(path: Path) -> Scenario:
    root = parse_xml(path, "commonRoad")
    if (version := root.get("commonRoadVersion")) not in _VERSIONS:
        raise InputError(
            f"{path}: its CommonRoad version is {version}, and only {' and '.join(_VERSIONS)} "
            "are read. Convert it with commonroad-io."
        )
    obstacles = root.iterchildren("obstacle", "dynamicObstacle", "staticObstacle")
    return Scenario(
        benchmark_id=root.get("benchmarkID", path.stem),
        step_s=float(root.attrib["timeStepSize"]),
        lanelets=[_lanelet(element) for element in root.iterchildren("lanelet")],
        obstacles=[_obstacle(element) for element in obstacles],
    )


def _lanelet(element: Any) -> Lanelet:
    def bound(tag: str) -> np.ndarray:
        columns = [_numbers(element, f"{tag}/point/{axis}") for axis in "xy"]
        return points_of(np.stack(columns, axis=-1))

    def adjacent(tag: str) -> Adjacent | None:
        if (other := element.find(tag)) is None:
            return None
        return Adjacent(other.attrib["ref"], other.get("drivingDir") == "opposite")

    return Lanelet(
        id=element.attrib["id"],
        kinds={kind.text for kind in element.iterchildren("laneletType")},
        left_m=bound("leftBound"),
        right_m=bound("rightBound"),
        successors=[link.attrib["ref"] for link in element.iterchildren("successor")],
        on_left=adjacent("adjacentLeft"),
        on_right=adjacent("adjacentRight"),
    )


def _obstacle(element: Any) -> Obstacle:
    states = _xpath(_STATES)(element)
    columns = []
    for exact, uncertain in _COLUMNS:
        # One query for a whole column is many times faster than one for each state.
        column = _numbers(element, f"{_STATES}/{exact}")
        if len(column) != len(states):
            column = [_mean(state, uncertain, math.nan) for state in states]
        columns.append(column)
    return Obstacle(
        id=element.attrib["id"],
        kind=element.findtext("type", "").strip(),
        is_dynamic=element.tag == "dynamicObstacle" or element.findtext("role") == "dynamic",
        box=_box(element),
        states=np.array(columns).T,
    )


def _box(obstacle: Any) -> Box | None:
    if (shape := obstacle.find("shape/rectangle")) is not None:
        length_m, width_m = _numbers(shape, "length") + _numbers(shape, "width")
    elif (shape := obstacle.find("shape/circle")) is not None:
        length_m = width_m = 2 * _numbers(shape, "radius")[0]
    else:
        return None
    pose = (_mean(shape, path, 0.0) for path in ("center/x", "center/y", "orientation"))
    return Box(length_m, width_m, *pose)


def _mean(element: Any, path: str, default: float) -> float:
    values = _numbers(element, path)
    return sum(values) / len(values) if values else default


def _numbers(element: Any, path: str) -> list[float]:
    return [float(found.text) for found in _xpath(path)(element)]


@functools.cache
def _xpath(path: str) -> Any:
    from lxml import etree

    return etree.XPath(path)
