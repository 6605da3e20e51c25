"""Features from the lane graph: nearby centrelines, the ways on, and a map of what is in reach."""

import functools
import itertools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, UInt8

from input_pipeline.benchmark import Window
from input_pipeline.features.canvas import SUBPIXEL_BITS, Canvas
from input_pipeline.features.lane_graph import LaneGraph
from input_pipeline.features.map_drawing import draw_map
from input_pipeline.features.observation import Observation
from input_pipeline.features.spec import Array, LaneSpec, ReachSpec
from input_pipeline.geometry import along, arc_lengths
from input_pipeline.opencv import cv2
from input_pipeline.road_map import Lanes

OFF_ROAD, OUT_OF_REACH, IN_REACH = 0, 1, 2
_ROUTE_SPEED_MPS = 40.0  # Routes reach as far as this speed carries within the horizon.
_MAX_ROUTES, _ROUTE_POINTS = 16, 48


class Lines(NamedTuple):
    """Centrelines in the direction of travel. What is not valid is 0."""

    xy_m: Float[Array, "batch lines points 2"]
    valid: Bool[Array, "batch lines"]


def nearby_lanes(views: Sequence[Observation], spec: LaneSpec) -> Lines:
    """Returns the pieces of lane whose middles are nearest the target, nearest first."""
    points_m = np.zeros((len(views), spec.count, spec.points), np.complex64)
    valid = np.zeros(points_m.shape[:2], bool)
    for row, view in enumerate(views):
        if (lanes := view.road_map.lanes) and lanes.ids:
            pieces_m, tree = _pieces(lanes, spec)
            _, places = tree.query(
                view.frame.origin_m, spec.count, distance_upper_bound=spec.radius_m
            )
            places = np.atleast_1d(places)[np.atleast_1d(places) < len(pieces_m)]
            points_m[row, : len(places)] = view.frame.from_world_complex(pieces_m[places])
            valid[row, : len(places)] = True
    return Lines(points_m[..., None].view(np.float32), valid)


_pieces_of: "weakref.WeakKeyDictionary[Lanes, dict[LaneSpec, Any]]" = weakref.WeakKeyDictionary()


def _pieces(lanes: Lanes, spec: LaneSpec) -> tuple[np.ndarray, "scipy.spatial.KDTree"]:
    """Cuts each lane evenly, so that data sets' long and short lanes look alike."""
    by_spec = _pieces_of.setdefault(lanes, {})
    if spec not in by_spec:
        cut = []
        for line_m in LaneGraph.of(lanes).lines:
            length_m = arc_lengths(line_m)[-1]
            count = int(length_m / spec.length_m - 1e-6) + 1
            shares = (np.arange(count)[:, None] + np.linspace(0, 1, spec.points)) / count
            cut.append(along(line_m, length_m * shares))
        pieces_m = np.concatenate(cut)
        middles_m = pieces_m.mean(axis=1, keepdims=True).view(np.float64)
        by_spec[spec] = pieces_m, scipy.spatial.KDTree(middles_m)
    return by_spec[spec]


def outgoing_routes(views: Sequence[Observation], window: Window) -> Lines:
    """Returns the ways on from the target's lane. One that ends goes straight on."""
    length_m = _ROUTE_SPEED_MPS * window.future_s
    # Points lie closest together near the target, where most of a forecast is.
    distances_m = length_m * np.linspace(0, 1, _ROUTE_POINTS) ** 2
    points_m = np.zeros((len(views), _MAX_ROUTES, _ROUTE_POINTS), np.complex64)
    valid = np.zeros(points_m.shape[:2], bool)
    for row, view in enumerate(views):
        if (lanes := view.road_map.lanes) and lanes.ids:
            routes = LaneGraph.of(lanes).routes(*view.pose, length_m / 2)
            for place, route_m in enumerate(itertools.islice(routes, _MAX_ROUTES)):
                onward_m = route_m[-1] + length_m * np.sign(route_m[-1] - route_m[-2])
                route_m = along(np.append(route_m, onward_m), distances_m)
                points_m[row, place], valid[row, place] = (
                    view.frame.from_world_complex(route_m),
                    True,
                )
    return Lines(points_m[..., None].view(np.float32), valid)


def reach_maps(
    views: Sequence[Observation], spec: ReachSpec
) -> UInt8[np.ndarray, "batch side side"]:
    """Gollreiter's (2023) map in view: `OFF_ROAD`, `OUT_OF_REACH` or `IN_REACH` at each cell."""
    canvas = Canvas(spec.raster)
    width_px = round(spec.lane_width_m / canvas.resolution_m)
    shrink = functools.partial(cv2.resize, dsize=spec.raster.shape, interpolation=cv2.INTER_AREA)
    maps = np.empty((len(views), *spec.raster.shape), np.uint8)
    for view, cells in zip(views, maps, strict=True):
        canvas.image.fill(0)
        draw_map(canvas, view.road_map, view.frame)
        reached = np.zeros(canvas.image.shape[:2], np.uint8)
        cv2.polylines(
            reached, _reachable(view, canvas), False, (255,), width_px, cv2.LINE_8, SUBPIXEL_BITS
        )
        is_road = shrink(canvas.image)[..., 0] > 127
        is_reached = shrink(reached) > 127
        if "drivable_area" in view.road_map.layers:
            is_reached &= is_road
        cells[:] = np.where(is_reached, IN_REACH, is_road * OUT_OF_REACH)
    return maps


def _reachable(view: Observation, canvas: Canvas) -> list[np.ndarray]:
    """Returns the lanes that the target can drive to within the view, ready to draw."""
    if not ((lanes := view.road_map.lanes) and lanes.ids):
        return []
    lines_m = LaneGraph.of(lanes).reachable(*view.pose, 2 * canvas.spec.ahead_m)
    points = canvas.subpixels(view.frame.from_world_complex(np.concatenate([[], *lines_m])))
    ends = itertools.accumulate(map(len, lines_m), initial=0)
    return [points[start:end] for start, end in itertools.pairwise(ends)]
