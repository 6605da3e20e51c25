"""The vector maps of the nuScenes map expansion, version 1.3."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.files import read_json
from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.road_map import Lanes, RoadMap

REMEDY = (
    "Download 'Map expansion' v1.3 from nuscenes.org and unpack it into the maps folder, "
    "so that it holds expansion/ and prediction/."
)
_TURN_SIGNS = {"L": 1, "S": 0, "R": -1}
_MAX_CHORD_ERROR_M = 0.02


def read_expansion_file(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"{path}: this file of the map expansion is missing. {REMEDY}")
    return read_json(path, REMEDY)


def read_map(path: Path) -> RoadMap:
    content = read_expansion_file(path)
    try:
        version = str(content.get("version", "1.0"))
        if [int(part) for part in version.split(".")] < [1, 3]:
            raise InputError(f"{path}: this map has version {version}, which is too old. {REMEDY}")
        return _road_map(content)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: this is not a whole map ({error!r}). {REMEDY}") from None


def _road_map(content: dict[str, Any]) -> RoadMap:
    nodes = {node["token"]: (node["x"], node["y"]) for node in content["node"]}
    lines = {line["token"]: line["node_tokens"] for line in content["line"]}
    # One polygon of Holland Village has a null token. It is most of that map's road.
    outlines = {
        polygon["token"]: [
            polygon["exterior_node_tokens"],
            *(hole["node_tokens"] for hole in polygon["holes"]),
        ]
        for polygon in content["polygon"]
    }

    def polygons(tokens: Iterable[str | None]) -> Polygons:
        return Polygons.of(
            [[nodes[node] for node in ring] for ring in outlines[token]] for token in tokens
        )

    def dividers(layer: str) -> Polylines:
        return Polylines.of(
            [nodes[node] for node in lines[record["line_token"]]] for record in content[layer]
        )

    drivable = [token for area in content["drivable_area"] for token in area["polygon_tokens"]]
    # Of a polygon listed twice keep the last: order matters to the official off-road mask.
    drivable = list(dict.fromkeys(reversed(drivable)))[::-1]
    return RoadMap(
        drivable_area=polygons(drivable),
        crossings=polygons(record["polygon_token"] for record in content["ped_crossing"]),
        walkways=polygons(record["polygon_token"] for record in content["walkway"]),
        lane_dividers=dividers("lane_divider"),
        road_dividers=dividers("road_divider"),
        lanes=_lanes(content),
    )


def _lanes(content: dict[str, Any]) -> Lanes:
    paths = content["arcline_path_3"]
    records = content["lane"] + content["lane_connector"]
    ids = tuple(record["token"] for record in records if paths.get(record["token"]))
    places = {token: place for place, token in enumerate(ids)}
    successors = [
        (places[token], places[following])
        for token in ids
        for following in content["connectivity"].get(token, {}).get("outgoing", ())
        if following in places  # Links may name lanes that the file lacks.
    ]
    return Lanes(
        ids=ids,
        centrelines=Polylines.of(_centreline(paths[token]) for token in ids),
        successors=np.array(successors, np.int32).reshape(-1, 2),
    )


def _centreline(paths: list[dict[str, Any]]) -> list[tuple[float, float]]:
    """Follows arcs and straights, with as few points as keep each chord close to its arc."""
    points = [tuple(paths[0]["start_pose"][:2])]
    for path in paths:
        x, y, yaw = path["start_pose"]
        for letter, length_m in zip(path["shape"], path["segment_length"], strict=True):
            curvature = _TURN_SIGNS[letter] and _TURN_SIGNS[letter] / path["radius"]
            steps = max(1, math.ceil(length_m * math.sqrt(abs(curvature) / 8 / _MAX_CHORD_ERROR_M)))
            turn_rad = curvature * length_m / steps
            chord_m = 2 * math.sin(turn_rad / 2) / curvature if curvature else length_m
            for _ in range(steps):
                x += chord_m * math.cos(yaw + turn_rad / 2)
                y += chord_m * math.sin(yaw + turn_rad / 2)
                yaw += turn_rad
                if math.dist((x, y), points[-1]) > _MAX_CHORD_ERROR_M:
                    points.append((x, y))
    return points
