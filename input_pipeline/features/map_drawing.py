"""Paints a road map's layers, vector or raster, on a canvas."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable

import cv2
import numpy as np

from input_pipeline.features.canvas import HUE_COLOURS, LAYER_COLOURS, SUBPIXEL_BITS, Canvas
from input_pipeline.features.observation import TargetFrame
from input_pipeline.features.spec import RasterSpec
from input_pipeline.geometry import Polygons
from input_pipeline.road_map import DIVIDER_LAYERS, POLYGON_LAYERS, Layer, RasterLayers, RoadMap

_LINE_WIDTHS_M: dict[Layer, float] = {"lane_dividers": 0.3, "road_dividers": 0.3, "lanes": 0.5}
_TILE_M = 32.0
_TILES_KEPT_PER_MAP = 256
_MAX_UNTILED_POINTS = 2000


def draw_map(canvas: Canvas, road_map: RoadMap, frame: TargetFrame) -> None:
    if road_map.raster:
        _draw_raster_layers(canvas, road_map.raster, frame)
    shapes = _shapes_near(road_map, frame.origin_m, canvas.spec)
    for layer, polygons in shapes.polygons.items():
        _draw_polygons(canvas, layer, polygons, frame)
    for layer, segments_m in shapes.segments_m.items():
        _draw_segments(canvas, layer, segments_m, frame)


@dataclasses.dataclass(frozen=True)
class _Shapes:
    polygons: dict[Layer, Polygons]
    segments_m: dict[Layer, np.ndarray]

    @classmethod
    def of(cls, road_map: RoadMap, layers: tuple[Layer, ...]) -> "_Shapes":
        lines = {layer: getattr(road_map, layer) for layer in DIVIDER_LAYERS}
        lines["lanes"] = road_map.lanes and road_map.lanes.centrelines
        areas = {layer: getattr(road_map, layer) for layer in POLYGON_LAYERS}
        return cls(
            {layer: area for layer, area in areas.items() if area and layer in layers},
            {layer: line.segments_m for layer, line in lines.items() if line and layer in layers},
        )

    @functools.cached_property
    def num_points(self) -> int:
        corners = sum(len(polygons.rings.xy_m) for polygons in self.polygons.values())
        return corners + sum(map(len, self.segments_m.values()))

    def near(self, low_m: np.ndarray, high_m: np.ndarray) -> "_Shapes":
        polygons = {layer: area.near(low_m, high_m) for layer, area in self.polygons.items()}
        segments_m = {}
        for layer, segments in self.segments_m.items():
            starts, ends = segments[:, 0], segments[:, 1]
            touching = (np.minimum(starts, ends) <= high_m) & (np.maximum(starts, ends) >= low_m)
            segments_m[layer] = segments[touching[:, 0] & touching[:, 1]]
        return _Shapes({layer: area for layer, area in polygons.items() if area}, segments_m)


_Tiles = Callable[[float, float], _Shapes]
_tiles: weakref.WeakKeyDictionary[RoadMap, dict[RasterSpec, _Tiles]] = weakref.WeakKeyDictionary()


def _shapes_near(road_map: RoadMap, xy_m: np.ndarray, spec: RasterSpec) -> _Shapes:
    """A city has a hundred times the shapes that one view shows, so it is cut up on demand."""
    by_spec = _tiles.setdefault(road_map, {})
    if spec not in by_spec:
        by_spec[spec] = _tiled(_Shapes.of(road_map, spec.layers), spec.reach_m + 1.0)
    return by_spec[spec](xy_m[0] // _TILE_M, xy_m[1] // _TILE_M)


def _tiled(shapes: _Shapes, reach_m: float) -> _Tiles:
    if shapes.num_points <= _MAX_UNTILED_POINTS:
        return lambda column, row: shapes

    @functools.lru_cache(_TILES_KEPT_PER_MAP)
    def tile(column: float, row: float) -> _Shapes:
        corner_m = np.array([column, row]) * _TILE_M
        return shapes.near(corner_m - reach_m, corner_m + _TILE_M + reach_m)

    return tile


def _draw_polygons(canvas: Canvas, layer: Layer, polygons: Polygons, frame: TargetFrame) -> None:
    points = canvas.subpixels(frame.from_world(polygons.rings.xy_m))
    starts = polygons.rings.offsets[:-1][~polygons.is_hole]
    low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    # One call for each polygon: within a call, overlaps cancel, which is what cuts out holes.
    for polygon in canvas.overlaps(low, high):
        rings = [points[ring] for ring in polygons.ring_slices[polygon]]
        cv2.fillPoly(canvas.image, rings, LAYER_COLOURS[layer], cv2.LINE_8, SUBPIXEL_BITS)


def _draw_segments(canvas: Canvas, layer: Layer, world_m: np.ndarray, frame: TargetFrame) -> None:
    width_px = max(1, round(_LINE_WIDTHS_M[layer] / canvas.resolution_m))
    segments_m = frame.from_world(world_m.reshape(-1, 2))
    segments = canvas.subpixels(segments_m).reshape(-1, 2, 2)
    starts, ends = segments[:, 0], segments[:, 1]
    shown = canvas.overlaps(np.minimum(starts, ends), np.maximum(starts, ends), width_px)
    style = (width_px, cv2.LINE_8, SUBPIXEL_BITS)
    if layer != "lanes":
        cv2.polylines(canvas.image, list(segments[shown]), False, LAYER_COLOURS[layer], *style)
        return
    # Cyan runs the target's way, and red against it.
    ahead_m, left_m = (segments_m[2 * shown + 1] - segments_m[2 * shown]).T
    hues = np.rint(180 - np.degrees(np.arctan2(left_m, ahead_m))).astype(int) % 360
    for (start, end), colour in zip(segments[shown].tolist(), HUE_COLOURS[hues].tolist()):  # noqa: B905
        cv2.line(canvas.image, start, end, colour, *style)


def _draw_raster_layers(canvas: Canvas, raster: RasterLayers, frame: TargetFrame) -> None:
    source_axes = raster.pixels_from_world[:2, :2]
    source_px_per_m = math.hypot(*source_axes[0])
    target_px = source_axes @ frame.origin_m + raster.pixels_from_world[:2, 2]
    # Work from a corner near the target, so that where the image begins affects no rounding.
    reach_px = min(canvas.spec.reach_m, raster.visible_radius_m) * source_px_per_m
    left, top = (max(0, math.floor(centre - reach_px)) for centre in target_px)
    right, bottom = (max(0, math.ceil(centre + reach_px)) for centre in target_px)
    window = raster.bits[top:bottom, left:right]
    if not window.size:
        return
    linear = source_axes @ frame.axes @ canvas.axes * canvas.resolution_m**2
    source_from_canvas = np.empty((2, 3))
    source_from_canvas[:, :2] = linear
    source_from_canvas[:, 2] = target_px - (left + 0.5, top + 0.5) - linear @ canvas.origin_px
    rows, columns, _ = canvas.image.shape
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    bits = cv2.warpAffine(window, source_from_canvas, (columns, rows), flags=flags)
    # The whole of each source pixel that is read must lie within the visible radius.
    radius_m = raster.visible_radius_m - 1.5 / source_px_per_m
    if canvas.spec.reach_m > radius_m:
        bits *= _within(canvas.spec, radius_m)
    _palette(raster.layers, canvas.spec.layers).take(bits, axis=0, out=canvas.image, mode="clip")


@functools.lru_cache(16)
def _within(spec: RasterSpec, radius_m: float) -> np.ndarray:
    canvas = Canvas(spec)
    rows, columns = np.indices(canvas.image.shape[:2])
    distance_px = np.hypot(columns - canvas.origin_px[0], rows - canvas.origin_px[1])
    return distance_px * canvas.resolution_m <= radius_m


@functools.cache
def _palette(stored: tuple[Layer, ...], wanted: tuple[Layer, ...]) -> np.ndarray:
    """Returns the colour of each combination of a raster's bits."""
    palette = np.zeros((256, 3), np.uint8)
    for layer, colour in LAYER_COLOURS.items():
        if layer in stored and layer in wanted:
            palette[np.arange(256) >> stored.index(layer) & 1 == 1] = colour
    return palette
