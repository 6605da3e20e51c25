"""A map's vector layers, made ready to draw: as complex points, in circles, and cut into tiles."""

import functools
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from input_pipeline.features.spec import RasterSpec
from input_pipeline.geometry import Polygons, as_complex
from input_pipeline.road_map import POLYGON_LAYERS, Layer, RoadMap

_TILE_M = 32.0
_TILES_KEPT_PER_MAP = 256
_MAX_UNTILED_POINTS = 2000


class Areas:
    """One layer's polygons, each with a circle around it."""

    def __init__(self, layer: Layer, polygons: Polygons):
        self.layer, self.polygons = layer, polygons
        self.corners_m = as_complex(polygons.rings.xy_m)
        low_m, high_m = (as_complex(bound[~polygons.is_hole]) for bound in polygons.ring_bounds_m)
        self.centres_m, self.radii_m = (low_m + high_m) / 2, abs(high_m - low_m) / 2

    def __len__(self) -> int:
        return len(self.corners_m)

    def near(self, centre_m: np.ndarray, reach_m: float) -> "Areas":
        return Areas(self.layer, self.polygons.near(centre_m - reach_m, centre_m + reach_m))


class Strokes:
    """The start and end of each straight piece of one layer's lines, with a circle around it."""

    def __init__(self, layer: Layer, ends_m: np.ndarray):
        self.layer, self.ends_m = layer, ends_m
        starts, ends = ends_m.T
        self.centres_m, self.radii_m = (starts + ends) / 2, abs(ends - starts) / 2

    def __len__(self) -> int:
        return len(self.ends_m)

    def near(self, centre_m: np.ndarray, reach_m: float) -> "Strokes":
        offsets_m = self.centres_m - complex(*centre_m)
        apart_m = np.maximum(abs(offsets_m.real), abs(offsets_m.imag))
        return Strokes(self.layer, self.ends_m[apart_m <= reach_m + self.radii_m])


Shapes = Sequence[Areas | Strokes]
_Tiles = Callable[[float, float], Shapes]
_tiles: weakref.WeakKeyDictionary[RoadMap, dict[RasterSpec, _Tiles]] = weakref.WeakKeyDictionary()


def shapes_near(road_map: RoadMap, xy_m: np.ndarray, spec: RasterSpec) -> Shapes:
    """Returns, in painting order, all that a view from this point could show."""
    by_spec = _tiles.setdefault(road_map, {})
    if (tiles := by_spec.get(spec)) is None:
        tiles = by_spec[spec] = _tiled(_all_shapes(road_map, spec.layers), spec.reach_m + 1.0)
    x_m, y_m = xy_m.tolist()
    return tiles(x_m // _TILE_M, y_m // _TILE_M)


def _all_shapes(road_map: RoadMap, wanted: tuple[Layer, ...]) -> Shapes:
    areas = {layer: getattr(road_map, layer) for layer in POLYGON_LAYERS}
    return [
        *(Areas(layer, area) for layer, area in areas.items() if area and layer in wanted),
        *(
            Strokes(layer, as_complex(lines.segments_m))
            for layer, lines in road_map.lines.items()
            if layer in wanted
        ),
    ]


def _tiled(shapes: Shapes, reach_m: float) -> _Tiles:
    """A city has a hundred times the shapes that one view shows, so it is cut up on demand."""
    if sum(map(len, shapes)) <= _MAX_UNTILED_POINTS:
        return lambda column, row: shapes

    @functools.lru_cache(_TILES_KEPT_PER_MAP)
    def tile(column: float, row: float) -> Shapes:
        centre_m = (np.array([column, row]) + 0.5) * _TILE_M
        return [near for layer in shapes if (near := layer.near(centre_m, _TILE_M / 2 + reach_m))]

    return tile
