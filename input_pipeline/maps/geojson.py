"""Road maps as GeoJSON (RFC 7946), in the planar coordinates of the tracks or in degrees.

Polygons are drivable area, and lines are lane centrelines in the direction of travel, unless a
feature's property `layer`, `type` or `kind` names another layer:

- `drivable_area`, `crossings` and `walkways` are polygons, which may have holes.
- `lane_dividers` and `road_dividers` are lines.
- `lanes` are lines with an optional `id` and `successors`. Without `successors`, a lane leads to
  those that carry on from within 0.5 m of its end.

Usual synonyms, such as `crosswalk` and `sidewalk`, work too. Features of any other layer are left
out with a warning, and points are ignored. Planar coordinates are in the unit of the tracks' `x`.
"""

import collections
import contextlib
import json
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from input_pipeline.errors import InputError
from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.maps import limits
from input_pipeline.maps.lanes import Line, link_lanes
from input_pipeline.maps.placement import Placement
from input_pipeline.road_map import DIVIDER_LAYERS, LAYERS, POLYGON_LAYERS, Lanes, Layer, RoadMap
from input_pipeline.tables.headers import plain
from input_pipeline.tables.packing import TableFile
from input_pipeline.xml_stream import require_size

logger = logging.getLogger(__name__)

_MAX_DEGREES = 1.0  # No road map in metres is this small, and no town's in degrees is larger.
_JOINED_M = 0.5
_MALFORMED = "it is not valid GeoJSON. Give it a geometry with a type, and [x, y] coordinates."
_FORMATS = "Export the map again, as GeoJSON, Lanelet2, OpenDRIVE or a SUMO network."
_LAYER_PROPERTIES = ("layer", "type", "kind")
_NAMES: dict[Layer, str] = {
    "drivable_area": "drivable_area drivable driveable driveable_area intersection junction",
    "crossings": "crossing crosswalk ped_crossing pedestrian_crossing",
    "walkways": "walkway sidewalk footway",
    "lane_dividers": "lane_divider lane_marking lane_boundary",
    "road_dividers": "road_divider",
    "lanes": "lane centreline centerline lane_centreline lane_centerline lane_connector road",
}
_LAYERS = {
    plain(name) + plural: layer
    for layer, names in _NAMES.items()
    for name in names.split()
    for plural in ("", "s")
}


def read(path: Path, placement: Placement, metres_per_unit: float) -> RoadMap:
    """Reads a GeoJSON map, in which polygons are drivable and lines are lanes by default.

    A feature's property `layer` may name another layer. A lane may have an `id` and `successors`.
    """
    require_size(path, limits.MAX_MAP_BYTES)
    shapes = _Shapes()
    for number, feature in enumerate(_features(path), 1):
        try:
            shapes.add(feature, number)
        except (
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
            OverflowError,
            RecursionError,
        ) as error:
            cause = str(error) if isinstance(error, InputError) else _MALFORMED
            raise InputError(f"{path}: feature {number}: {cause}") from None
    shapes.check(path)
    shapes.place(placement, metres_per_unit)
    return shapes.road_map()


def _json(path: Path) -> Any:
    text = "".join(TableFile(path).text_blocks())
    if not text or text.isspace():
        raise InputError(f"it is empty. {_FORMATS}")
    with contextlib.suppress(orjson.JSONDecodeError):
        return orjson.loads(text)
    try:  # This parser takes NaN, which is then refused with its feature's number.
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is neither XML nor whole JSON ({error}). {_FORMATS}") from None


def _features(path: Path) -> list[Any]:
    content = _json(path)
    members = _members(content) if isinstance(content, dict) else {}
    if isinstance(members.get("features"), list):
        return members["features"]
    if "geometry" in members:
        return [content]
    if "coordinates" in members or "geometries" in members:
        return [{"geometry": content}]
    raise InputError(
        f"{path}: this is not GeoJSON. Give a FeatureCollection of polygons and lines."
    )


class _Shapes:
    """Gathers features by layer."""

    def __init__(self) -> None:
        self._polygons: dict[Layer, list[list[Line]]] = collections.defaultdict(list)
        self._dividers: dict[Layer, list[Line]] = collections.defaultdict(list)
        self._lanes: dict[str, Line] = {}
        self._successors: dict[str, list[str]] = {}
        self._strange: dict[str, int] = {}

    def add(self, feature: Mapping[str, Any], number: int) -> None:
        feature = _members(feature)
        properties = _members(feature.get("properties") or {})
        names = [str(properties[key]) for key in _LAYER_PROPERTIES if properties.get(key)]
        layer = next((_LAYERS[plain(name)] for name in names if plain(name) in _LAYERS), None)
        if names and not layer:
            self._strange.setdefault(names[0], number)
            return
        lines = []
        for kind, coordinates in _parts(feature["geometry"]):
            if kind == "polygon":
                self._add_polygon([self._line(ring, 3) for ring in coordinates], layer)
            else:
                lines.append(self._line(coordinates, 2))
        if lines and layer in POLYGON_LAYERS:
            raise InputError(f"it is a line, and {layer} is an area. Make it a Polygon.")
        if layer in DIVIDER_LAYERS:
            self._dividers[layer] += lines
        elif lines:
            name = _id(properties.get("id", feature.get("id"))) or f"feature {number}"
            self._add_lane(name, lines, properties.get("successors"))

    def _add_polygon(self, rings: list[Line], layer: Layer | None) -> None:
        if layer in DIVIDER_LAYERS:
            raise InputError(f"it is an area, and {layer} are lines. Make it a LineString.")
        opened = [ring[:-1] if (ring[0] == ring[-1]).all() else ring for ring in rings]
        self._polygons[layer if layer and layer != "lanes" else "drivable_area"].append(opened)

    def _add_lane(self, name: str, lines: list[Line], successors: Any) -> None:
        if name in self._lanes:
            raise InputError(f"another lane has the id {name!r} too. Give each its own.")
        names = [name, *(f"{name}, part {part}" for part in range(2, len(lines) + 1))]
        self._lanes.update(zip(names, lines, strict=True))
        if isinstance(successors, str):  # GIS tools keep lists as text.
            successors = successors.strip("[]").split(",")
        if successors is not None:
            listed = successors if isinstance(successors, list) else [successors]
            self._successors[names[-1]] = [_id(successor) for successor in listed]

    def _line(self, positions: Any, fewest: int) -> Line:
        line_m = np.array([position[:2] for position in positions], float)
        if line_m.shape[1:] != (2,) or len(line_m) < fewest or not np.isfinite(line_m).all():
            raise InputError(f"a line or ring needs {fewest} or more finite [x, y]. Correct it.")
        return line_m

    def _all_lines(self) -> list[Line]:
        rings = [ring for layer in self._polygons.values() for area in layer for ring in area]
        return [*rings, *self._lanes.values(), *(x for y in self._dividers.values() for x in y)]

    def check(self, path: Path) -> None:
        choices = f"Set the property `layer` to one of {', '.join(LAYERS)}."
        if not self._all_lines():
            raise InputError(f"{path}: it has no polygon or line of a known layer. {choices}")
        for name, number in list(self._strange.items())[:5]:
            logger.warning(f"{path}: feature {number}: all of {name[:40]!r} is left out. {choices}")

    def place(self, placement: Placement, metres_per_unit: float) -> None:
        """Turns every point into metres. Planar coordinates are the tracks' already."""
        lines = Polylines.of(own := self._all_lines())
        side = np.ptp(lines.xy_m, axis=0).max()
        if side >= _MAX_DEGREES / max(metres_per_unit, 1) or abs(lines.xy_m).max() > 360:
            points_m = lines.xy_m * metres_per_unit
        elif placement:
            points_m = placement.project(lines.xy_m)
        else:
            raise InputError(
                "its coordinates look like longitude and latitude. Say where the tracks' x and y "
                "lie on the Earth, with --map-origin or --map-projection."
            )
        limits.require_small_extent(points_m)
        for line, line_m in zip(own, Polylines(points_m, lines.offsets), strict=True):
            line[:] = line_m

    def road_map(self) -> RoadMap:
        layers: dict[str, Any] = {name: Polygons.of(own) for name, own in self._polygons.items()}
        layers |= {name: Polylines.of(own) for name, own in self._dividers.items() if own}
        return RoadMap(**layers, lanes=self._lane_graph() if self._lanes else None)

    def _lane_graph(self) -> Lanes:
        """A lane that names no successors leads to those that carry on from its end."""
        from scipy.spatial import KDTree

        names, lines = list(self._lanes), list(self._lanes.values())
        starts = KDTree([line[0] for line in lines])
        ends_m = [line[-1] for line in lines]
        limits.require_few_links(starts.count_neighbors(KDTree(ends_m), _JOINED_M))
        touching = starts.query_ball_point(ends_m, _JOINED_M)
        links = []
        for name, line, others in zip(names, lines, touching, strict=True):
            onward = [
                names[other]
                for other in others
                if names[other] != name
                and (line[-1] - line[-2]) @ (lines[other][1] - lines[other][0]) >= 0
            ]
            links += [(name, successor) for successor in self._successors.get(name, onward)]
        return link_lanes(self._lanes, links)


def _parts(geometry: Mapping[str, Any] | None) -> Iterator[tuple[str, Any]]:
    """Yields each polygon and line. Points have no place in a road map."""
    if geometry is None:
        return
    geometry = _members(geometry)
    kind = plain(geometry["type"])
    if kind == "geometrycollection":
        for member in geometry["geometries"]:
            yield from _parts(member)
    elif (single := kind.removeprefix("multi")) in ("polygon", "linestring"):
        parts = [geometry["coordinates"]] if single == kind else geometry["coordinates"]
        yield from ((single, part) for part in parts if part != [])
    elif single != "point":
        raise InputError(f"{geometry['type']!r} is no geometry. Use Polygon or LineString.")


def _members(content: Mapping[str, Any]) -> dict[str, Any]:
    return {key.strip().lower(): value for key, value in content.items()}


def _id(value: object) -> str:
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return "" if value is None else str(whole).strip(" '\"")
