"""Where a forecast ought to stay: what the off-road losses compare it with."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from input_pipeline.benchmark import Window
from input_pipeline.features.canvas import Canvas
from input_pipeline.features.lane_graph import LaneGraph, along
from input_pipeline.features.map_drawing import draw_map
from input_pipeline.features.observation import Observation
from input_pipeline.features.spec import RasterSpec

Array = Any

_TOP_SPEED_MPS = 15.0  # Labels reach as far as this speed carries within the horizon.
_FIELD_CELLS_AHEAD, _FIELD_CELLS_BEHIND, _FIELD_CELLS_ASIDE = 128, 12, 56
_MAX_ROUTES, _ROUTE_POINTS = 16, 32


class DistanceField(NamedTuple):
    """The distance to the edge of the drivable area: positive off it, and negative on it.

    Attributes:
        corner_m: Where cell (0, 0) has its centre. Rows run backwards and columns to the right.
    """

    distance_m: Float[Array, "batch rows columns"]
    corner_m: Float[Array, "batch 2"]
    cell_m: Float[Array, "batch"]


class Routes(NamedTuple):
    """Centrelines of the ways on from the target's lane."""

    xy_m: Float[Array, "batch routes points 2"]
    valid: Bool[Array, "batch routes"]


def distance_fields(views: Sequence[Observation], window: Window) -> DistanceField:
    """A view with no drivable area counts as drivable throughout: it has no road to pull to."""
    cell_m = _TOP_SPEED_MPS * window.future_s / _FIELD_CELLS_AHEAD
    spec = RasterSpec(
        ahead_m=cell_m * _FIELD_CELLS_AHEAD,
        behind_m=cell_m * _FIELD_CELLS_BEHIND,
        left_m=cell_m * _FIELD_CELLS_ASIDE,
        right_m=cell_m * _FIELD_CELLS_ASIDE,
        resolution_m=cell_m,
        layers=("drivable_area",),
    )
    canvas = Canvas(spec)
    fields_m = np.full((len(views), *spec.shape), -spec.reach_m, np.float32)
    for view, field_m in zip(views, fields_m, strict=True):
        canvas.image.fill(0)
        draw_map(canvas, view.road_map, view.frame, is_label=True)
        road: np.ndarray = cv2.extractChannel(canvas.image, 0)
        if 0 < cv2.countNonZero(road) < road.size:
            outside, inside = (cv2.distanceTransform(x, cv2.DIST_L2, 5) for x in (~road, road))
            cells = outside - inside
            # Those are distances between centres, and the edge lies half a cell nearer.
            field_m[:] = cell_m * (cells - np.copysign(np.float32(0.5), cells))
    corner_m = np.array([spec.ahead_m, spec.left_m], np.float32) - cell_m / 2
    return DistanceField(
        fields_m, np.tile(corner_m, (len(views), 1)), np.full(len(views), cell_m, np.float32)
    )


def outgoing_routes(views: Sequence[Observation], window: Window) -> Routes:
    length_m = 2 * _TOP_SPEED_MPS * window.future_s
    # Points lie closest together near the target, where most of a forecast is.
    distances_m = length_m * np.linspace(0, 1, _ROUTE_POINTS) ** 2
    points_m = np.zeros((len(views), _MAX_ROUTES, _ROUTE_POINTS), np.complex64)
    valid = np.zeros(points_m.shape[:2], bool)
    for row, view in enumerate(views):
        if (lanes := view.road_map.lanes) and lanes.ids:
            routes = LaneGraph.of(lanes).routes(
                view.frame.origin_m, view.frame.heading_rad, length_m
            )
            for place, route_m in enumerate(itertools.islice(routes, _MAX_ROUTES)):
                points_m[row, place] = view.frame.from_world_complex(along(route_m, distances_m))
                valid[row, place] = True
    return Routes(points_m[..., None].view(np.float32), valid)
