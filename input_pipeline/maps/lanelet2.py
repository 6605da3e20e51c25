"""Lanelet2 maps, as its own library, INTERACTION and Autoware write them.

A map's own x and y are Autoware's `local_x` and `local_y`, or else the UTM of its `lat` and `lon`.
A map at (0°, 0°), as INTERACTION's are, has its origin there.

- A lanelet of an unknown subtype, or of none, is a lane. Shoulders, parking and junction areas are
  drivable. Lanes follow each other where their bounds share end nodes.
- Dividers are the painted bounds, and the bounds between two lanes that are not `virtual`.
- If no lanelet or area is a crosswalk, pairs of zebra or pedestrian markings become crossings.
- A lanelet that lacks a bound or a node is left out with a warning.

On 5 real maps, lanelet2 1.2.3 finds the same lanes and links. Their ends agree to 1 mm, and 95% of
the centrelines' points to 0.25 m.
"""

import collections
import enum
import itertools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.maps import limits, osm, polylines, zebras
from input_pipeline.maps.lanes import REVERSED, pairs_of
from input_pipeline.maps.placement import NotOnEarthError, Placement
from input_pipeline.road_map import POLYGON_LAYERS, Lanes, Layer, RoadMap

logger = logging.getLogger(__name__)


class _Use(enum.IntEnum):
    LANE = enum.auto()
    SHOULDER = enum.auto()
    CROSSING = enum.auto()
    WALKWAY = enum.auto()
    OTHER = enum.auto()


# Any other subtype is a lane: data sets make up their own, such as `main_road`.
_USES = {
    **dict.fromkeys(["road_shoulder", "shoulder", "parking", "freespace"], _Use.SHOULDER),
    **dict.fromkeys(["crosswalk", "crossing"], _Use.CROSSING),
    **dict.fromkeys(["walkway", "shared_walkway", "sidewalk", "stairs"], _Use.WALKWAY),
    "pedestrian_lane": _Use.WALKWAY,
    **dict.fromkeys(["rail", "tram", "vegetation", "traffic_island", "building"], _Use.OTHER),
}
_LAYERS: dict[_Use, Layer] = {
    _Use.LANE: "drivable_area",
    _Use.SHOULDER: "drivable_area",
    _Use.CROSSING: "crossings",
    _Use.WALKWAY: "walkways",
}
# By the subtype of a multipolygon, or the type of one of Autoware's closed ways.
_AREA_LAYERS: dict[str, Layer] = {
    **{name: _LAYERS[use] for name, use in _USES.items() if use in _LAYERS},
    **dict.fromkeys(["road", "exit", "keepout", "intersection", "bus_stop"], "drivable_area"),
    **dict.fromkeys(["intersection_area", "parking_lot", "parking_space"], "drivable_area"),
    "crosswalk_polygon": "crossings",
}
_PAINTED = ("line_thin", "line_thick")
_ZEBRAS = {"zebra", "zebra_marking"}
_CROSSING_SIDES = {*_ZEBRAS, "pedestrian_marking"}
_YES, _NO = ("yes", "true", "1"), ("no", "false", "0")
_NEAR_NULL_ISLAND_DEG = 0.5  # That is open sea, so such degrees only stand for metres.


class _Lanelet(NamedTuple):
    id: str
    use: _Use
    is_two_way: bool
    left: int  # The bounds and the centreline are places among the map's lines.
    right: int
    centreline: int | None


class _Area(NamedTuple):
    layer: Layer
    outlines: list[int]
    holes: list[int]


class _Contents:
    """A map's lanelets and areas, over one list of lines of nodes."""

    def __init__(self, document: osm.Osm):
        self._osm = document
        self._places: dict[tuple[str, ...], list[int]] = {}
        self._num_points = 0
        self.lines: list[list[str]] = []
        self.line_tags: list[osm.Tags] = []
        self.lanelets: list[_Lanelet] = []
        self.areas: list[_Area] = []
        self.crossing_sides: list[int] = []
        self.broken: list[str] = []
        for name, relation in document.relations.items():
            kind, layer = (
                relation.tags.get("type"),
                _AREA_LAYERS.get(relation.tags.get("subtype", "")),
            )
            if kind == "lanelet":
                self._add_lanelet(name, relation)
            elif kind == "multipolygon" and layer:
                self._add_area(name, layer, relation.ways["outer"], relation.ways["inner"])
        for name, way in document.ways.items():
            if way.tags.get("area") in _YES and (
                layer := _AREA_LAYERS.get(way.tags.get("type", ""))
            ):
                self._add_area(name, layer, [name], [])
            elif way.tags.get("type") in _CROSSING_SIDES:
                self.crossing_sides += self._lines([name])

    def _add_lanelet(self, name: str, relation: osm.Relation) -> None:
        left, right, centre = (
            self._lines(relation.ways[r]) for r in ("left", "right", "centerline")
        )
        if len(left) != 1 or len(right) != 1:
            self.broken.append(name)
            return
        tags = relation.tags
        sides = {self.line_tags[left[0]].get("type"), self.line_tags[right[0]].get("type")}
        use = _Use.CROSSING if "subtype" not in tags and sides <= _ZEBRAS else _use(tags)
        is_two_way = tags.get("one_way", tags.get("oneway")) in _NO
        centreline = centre[0] if len(centre) == 1 else None
        self.lanelets.append(_Lanelet(name, use, is_two_way, left[0], right[0], centreline))

    def _add_area(self, name: str, layer: Layer, outer: list[str], inner: list[str]) -> None:
        if outlines := self._lines(outer):
            self.areas.append(_Area(layer, outlines, self._lines(inner)))
        else:
            self.broken.append(name)

    def _lines(self, ways: list[str]) -> list[int]:
        if not ways:
            return []
        if (key := tuple(ways)) not in self._places:
            chains = self._osm.chains(ways) or []
            self._places[key] = list(range(len(self.lines), len(self.lines) + len(chains)))
            for chain in chains:
                self._num_points += len(chain)
                limits.require_few_points(self._num_points)
                self.lines.append(chain if len(chain) > 1 else 2 * chain)
                self.line_tags.append(self._osm.ways[ways[0]].tags)
        return self._places[key]


def read(path: Path, placement: Placement) -> RoadMap:
    document = osm.parse(path)
    contents = _Contents(document)
    if not contents.lanelets and not contents.broken:
        raise InputError(
            "it has no relation of the type `lanelet`, so it is no Lanelet2 map. Convert plain "
            "OpenStreetMap first, with `netconvert --osm-files MAP.osm -o MAP.net.xml`."
        )
    if broken := contents.broken:
        cause = f"{len(broken)} lanelets or areas lack a bound or a node, such as {broken[0][:40]}"
        if not contents.lanelets:
            raise InputError(f"{cause}, and no lanelet is whole. Export the map again.")
        logger.warning(f"{path}: {cause}. They are left out.")
    lines = _placed_lines(document, contents.lines, placement)
    lanelets = contents.lanelets
    bounds = np.array([(lanelet.left, lanelet.right) for lanelet in lanelets])
    is_reversed = _alignment(lines, bounds)
    left, right = (polylines.pick(lines, bounds[:, i], is_reversed[:, i]) for i in (0, 1))
    places = [place for place, lanelet in enumerate(lanelets) if lanelet.use is _Use.LANE]
    lanes = [lanelets[place] for place in places]
    centrelines = polylines.pick(polylines.midlines(left, right), places)
    areas = {}
    for layer in POLYGON_LAYERS:
        own = [place for place, one in enumerate(lanelets) if _LAYERS.get(one.use) == layer]
        strips = polylines.outlines_between(left, right, own)
        areas[layer] = _polygons(strips, lines, [a for a in contents.areas if a.layer == layer])
    between_lanes, between_roads = _dividers(
        bounds[places], is_reversed[places], contents.line_tags
    )
    return RoadMap(
        drivable_area=areas["drivable_area"],
        crossings=areas["crossings"]
        or polylines.filled(zebras.outlines(polylines.pick(lines, contents.crossing_sides))),
        walkways=areas["walkways"],
        lane_dividers=polylines.pick(lines, between_lanes),
        road_dividers=polylines.pick(lines, between_roads),
        lanes=_lane_graph(
            lanes, _with_drawn(centrelines, lanes, lines), is_reversed[places], contents.lines
        ),
    )


def _use(tags: osm.Tags) -> _Use:
    use = _USES.get(tags.get("subtype", ""), _Use.LANE)
    allowed = {
        key for key, value in tags.items() if key.startswith("participant:") and value in _YES
    }
    if use is _Use.LANE and allowed == {"participant:pedestrian"}:
        return _Use.WALKWAY
    if use is _Use.WALKWAY and any(key.startswith("participant:vehicle") for key in allowed):
        return _Use.LANE
    return use


def _placed_lines(document: osm.Osm, lines: list[list[str]], placement: Placement) -> Polylines:
    every = list(itertools.chain.from_iterable(lines))
    places = {node: place for place, node in enumerate(dict.fromkeys(every))}
    nodes = list(places)
    *degrees, first_tags = document.nodes[nodes[0]]
    has_degrees = any(degrees)
    is_local = "local_x" in first_tags and (
        not has_degrees or all("local_x" in document.nodes[node][2] for node in nodes)
    )
    if placement and is_local and not has_degrees:
        raise NotOnEarthError(NotOnEarthError.REASON)
    if is_local and not placement:
        xy_m = document.local_xy_m(nodes)
    else:
        lon_lat_deg = document.lon_lat_deg(nodes)
        if not placement and abs(lon_lat_deg).max() < _NEAR_NULL_ISLAND_DEG:
            placement = Placement(origin=(0.0, 0.0))
        xy_m = placement.project(lon_lat_deg)
    limits.require_small_extent(xy_m)
    offsets = polylines.offsets_of([len(line) for line in lines])
    return Polylines(xy_m[[places[node] for node in every]], offsets)


def _alignment(lines: Polylines, bounds: np.ndarray) -> np.ndarray:
    """Tells which bounds are stored against the direction of travel, by Lanelet2's own rule."""
    left, right = polylines.pick(lines, bounds[:, 0]), polylines.pick(lines, bounds[:, 1])
    is_left_reversed = polylines.is_on_left(left, polylines.middles(right))
    left = polylines.pick(lines, bounds[:, 0], is_left_reversed)
    return np.stack([is_left_reversed, ~polylines.is_on_left(right, polylines.middles(left))], 1)


def _with_drawn(midlines: Polylines, lanes: Sequence[_Lanelet], lines: Polylines) -> Polylines:
    """Takes a lanelet's own centreline, where it has one, in the direction of its bounds."""
    places = np.array([-1 if lane.centreline is None else lane.centreline for lane in lanes], int)
    is_drawn = places >= 0
    starts_m, ends_m = (end_m[places] for end_m in polylines.ends(lines))
    first_m, last_m = polylines.ends(midlines)
    is_backwards = ((ends_m - starts_m) * (last_m - first_m).conj()).real < 0
    chosen = np.where(is_drawn, len(lanes) + places, np.arange(len(lanes)))
    return polylines.pick(polylines.concatenate(midlines, lines), chosen, is_drawn & is_backwards)


def _lane_graph(
    lanes: Sequence[_Lanelet],
    centrelines: Polylines,
    is_reversed: np.ndarray,
    lines: list[list[str]],
) -> Lanes:
    """A lane follows another if its bounds start on the very nodes where the other's end."""
    ids: list[str] = []
    places, is_backwards, exits = [], [], []
    entered_at = collections.defaultdict(list)
    for place, (lane, flips) in enumerate(zip(lanes, is_reversed.tolist(), strict=True)):
        left = lines[lane.left][:: -1 if flips[0] else 1]
        right = lines[lane.right][:: -1 if flips[1] else 1]
        start, end = (left[0], right[0]), (left[-1], right[-1])
        for backwards in (False, True)[: 1 + lane.is_two_way]:
            entered_at[end[::-1] if backwards else start].append(len(ids))
            exits.append(start[::-1] if backwards else end)
            ids.append(lane.id + REVERSED * backwards)
            places.append(place)
            is_backwards.append(backwards)
    limits.require_few_links(sum(len(entered_at[nodes]) for nodes in exits))
    links = (
        (lane, successor)
        for lane, nodes in enumerate(exits)
        for successor in entered_at[nodes]
        if places[successor] != places[lane]
    )
    return Lanes(tuple(ids), polylines.pick(centrelines, places, is_backwards), pairs_of(links))


def _dividers(
    bounds: np.ndarray, is_reversed: np.ndarray, line_tags: list[osm.Tags]
) -> tuple[list[int], list[int]]:
    """Returns the lane dividers and the road dividers: lines that are painted, or between lanes."""
    uses = collections.defaultdict(set)  # By line: which bound it is, and whether reversed.
    for pair, flips in zip(bounds.tolist(), is_reversed.tolist(), strict=True):
        for side in (0, 1):
            uses[pair[side]].add((side, flips[side]))
    between_lanes: list[int] = []
    between_roads: list[int] = []
    for line, own in uses.items():
        tags = line_tags[line]
        is_shared = len({side ^ flip for side, flip in own}) == 2  # A lane lies on either hand.
        if tags.get("type") in _PAINTED or (is_shared and tags.get("type") != "virtual"):
            is_oncoming = is_shared and len({flip for _, flip in own}) == 2
            is_central = is_oncoming or (not is_shared and tags.get("color") == "yellow")
            (between_roads if is_central else between_lanes).append(line)
    return between_lanes, between_roads


def _polygons(strips: Polylines, lines: Polylines, areas: Sequence[_Area]) -> Polygons:
    """Lanelet2 allows an area one outline. Of several, the first gets the holes."""
    places, is_hole = [], []
    for _, (first, *others), holes in areas:
        places += [first, *holes, *others]
        is_hole += [False] + [True] * len(holes) + [False] * len(others)
    polygons: list[list[np.ndarray]] = []
    for ring_m, is_inner in zip(polylines.pick(lines, places), is_hole, strict=True):
        if not is_inner:
            polygons.append([])
        polygons[-1].append(ring_m[:-1] if (ring_m[0] == ring_m[-1]).all() else ring_m)
    drawn = Polygons.of(polygons)
    return Polygons(
        polylines.concatenate(strips, drawn.rings),
        np.concatenate([np.zeros(len(strips), bool), drawn.is_hole]),
    )
