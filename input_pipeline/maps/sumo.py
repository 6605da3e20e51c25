"""SUMO road networks (`.net.xml`).

A map's own x and y are those of its shapes, as in floating-car output. `projParameter` and
`netOffset` say where on Earth it lies. Lanes include those inside junctions, and junctions' shapes
are drivable. Pavements and walking areas are walkways. A network built with `--no-internal-links`
has a gap at each junction.

On 5 real networks, sumolib 1.28 finds the same lanes, points, links and crossings.
"""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from input_pipeline import xml_stream
from input_pipeline.errors import InputError
from input_pipeline.geometry import Polylines, rigid_motion
from input_pipeline.maps import limits, polylines
from input_pipeline.maps.attributes import fault, keyword, number, text
from input_pipeline.maps.lanes import pairs_of
from input_pipeline.maps.placement import Placement
from input_pipeline.road_map import Lanes, Layer, RoadMap
from input_pipeline.xml_stream import Element

_DEFAULT_WIDTH_M = 3.2
_TOUCHING_M = 0.5
_MOTOR_CLASSES = {
    *("passenger", "private", "taxi", "hov", "evehicle", "vip", "emergency", "authority", "army"),
    *("bus", "coach", "delivery", "truck", "trailer", "motorcycle", "moped"),
}
_ROAD_CLASSES = _MOTOR_CLASSES | {"bicycle", "pedestrian"}


class _Lane(NamedTuple):
    id: str
    layer: Layer
    is_driven: bool
    width_m: float
    shape: str


class _Network:
    """What a map needs of the file. Lanes that no road user may take, like rails, are left out."""

    def __init__(self, path: Path):
        self.lanes: list[_Lane] = []
        self.walking_areas: list[str] = []
        self.junctions: list[tuple[str, str]] = []  # Each one's shape, and its incoming lanes.
        self.links: list[tuple[str, str]] = []
        self.beside_lanes: list[int] = []  # Lanes whose inner edge another lane touches.
        self.innermost: dict[tuple[str, str], int] = {}  # By the junctions at the edge's ends.
        self.crs, self.offset = "", "0,0"
        self.is_left_hand = False
        tags = ("location", "edge", "junction", "connection")
        for element in xml_stream.elements(path, tags, limits.MAX_MAP_BYTES):
            kind = element.tag
            if kind == "connection":
                self._add_connection(element)
            elif kind == "edge":
                self._add_edge(element)
            elif kind == "junction":
                if shape := element.get("shape"):
                    self.junctions.append((shape, element.get("incLanes", "")))
            else:
                self.crs = element.get("projParameter", "").strip("! ")
                self.offset = element.get("netOffset", self.offset)
                self.is_left_hand = keyword(element.getparent(), "lefthand") in ("true", "1")

    def _add_connection(self, element: Element) -> None:
        lane = f"{text(element, 'from')}_{text(element, 'fromLane')}"
        onward = element.get("via") or f"{text(element, 'to')}_{text(element, 'toLane')}"
        self.links.append((lane, onward))

    def _add_edge(self, edge: Element) -> None:
        function, outer = edge.get("function", "normal"), None
        if function == "connector":
            return
        for element in edge.iterchildren("lane"):
            shape = text(element, "shape")
            if function == "walkingarea":
                self.walking_areas.append(shape)
                continue
            layer, is_driven = _use(element.get("allow", ""), element.get("disallow", ""))
            if function == "crossing":
                layer, is_driven = "crossings", False
            if layer:
                if " " not in shape:
                    raise fault(element, "has a shape of fewer than two points")
                width_m = number(element, "width", _DEFAULT_WIDTH_M)
                self.lanes.append(_Lane(text(element, "id"), layer, is_driven, width_m, shape))
            is_road = function == "normal" and layer == "drivable_area"
            if is_road and outer is not None:
                self.beside_lanes.append(outer)
            outer = len(self.lanes) - 1 if is_road else None
        if outer is not None:
            self.innermost[edge.get("from", ""), edge.get("to", "")] = outer


def read(path: Path, placement: Placement) -> RoadMap:
    network = _Network(path)
    lanes = network.lanes
    centrelines = _lines([lane.shape for lane in lanes])
    half_widths_m = np.array([lane.width_m for lane in lanes]) / 2
    left, right = (polylines.shifted_left(centrelines, sign * half_widths_m) for sign in (1, -1))
    inner = right if network.is_left_hand else left

    def strips(layer: Layer) -> Polylines:
        places = [place for place, lane in enumerate(lanes) if lane.layer == layer]
        return polylines.outlines_between(left, right, places)

    roads = {lane.id for lane in lanes if lane.layer == "drivable_area"}
    junctions = [shape for shape, into in network.junctions if not roads.isdisjoint(into.split())]
    road_map = RoadMap(
        drivable_area=polylines.filled(strips("drivable_area"), _lines(junctions)),
        crossings=polylines.filled(strips("crossings")),
        walkways=polylines.filled(strips("walkways"), _lines(network.walking_areas)),
        lane_dividers=polylines.pick(inner, network.beside_lanes),
        road_dividers=polylines.pick(inner, _facing_oncoming(network.innermost, inner)),
        lanes=_lane_graph(lanes, centrelines, network.links),
    )
    crs_from_map = rigid_motion(0, -_lines([network.offset]).xy_m[:1].sum(axis=0))
    return placement.reproject(road_map, network.crs, crs_from_map)


@functools.lru_cache(256)
def _use(allow: str, disallow: str) -> tuple[Layer | None, bool]:
    """Returns the layer of a lane's surface, and whether it belongs to the lane graph."""
    allowed, barred = set(allow.split()), set(disallow.split())
    if not allowed:
        allowed = set() if "all" in barred else set(_ROAD_CLASSES - barred)
    if "all" in allowed or allowed & _MOTOR_CLASSES:
        return "drivable_area", True
    if "pedestrian" in allowed:
        return "walkways", "bicycle" in allowed
    return ("drivable_area", True) if "bicycle" in allowed else (None, False)


def _lines(shapes: Sequence[str]) -> Polylines:
    """Parses shapes of points `x,y` or `x,y,z`, with spaces between the points."""
    offsets = polylines.offsets_of([len(shape.split()) for shape in shapes])
    limits.require_few_points(offsets[-1])
    if not offsets[-1]:
        return Polylines(np.empty((0, 2)), offsets)
    points = (point for shape in shapes for point in shape.split())
    try:
        xy_m = np.loadtxt(points, delimiter=",", comments=None, usecols=(0, 1), ndmin=2)
    except ValueError as error:
        cause = str(error).partition(" at row")[0][:100]
        raise InputError(f"a shape is not made of points x,y ({cause}). Export it again.") from None
    limits.require_small_extent(xy_m)
    return Polylines(xy_m, offsets)


def _facing_oncoming(innermost: dict[tuple[str, str], int], inner: Polylines) -> list[int]:
    """Returns one of each two lanes that touch along the middle of a two-way road."""
    starts_m, ends_m = polylines.ends(inner)
    return [
        lane
        for (start, end), lane in innermost.items()
        if (other := innermost.get((end, start), -1)) > lane
        and abs(starts_m[lane] - ends_m[other]) < _TOUCHING_M
    ]


def _lane_graph(
    lanes: Sequence[_Lane], centrelines: Polylines, links: Iterable[tuple[str, str]]
) -> Lanes:
    driven = [place for place, lane in enumerate(lanes) if lane.is_driven]
    places = {lanes[lane].id: place for place, lane in enumerate(driven)}
    if len(places) < len(driven):
        raise InputError("two of its lanes have the same id. Export the network again.")
    pairs = ((places[a], places[b]) for a, b in links if a in places and b in places)
    return Lanes(tuple(places), polylines.pick(centrelines, driven), pairs_of(pairs))
