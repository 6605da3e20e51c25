"""A map as short pieces of line, each in a frame of its own. A map is cut up only once."""

import dataclasses
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.features.road_edges import road_edges
from input_pipeline.features.spec import Array
from input_pipeline.geometry import Polylines, as_complex, as_pairs, rigid_motion, transform
from input_pipeline.road_map import RasterLayers, RoadMap

PIECE_POINTS, PIECE_M = 5, 18.3
_SHORTEST_M = 0.53
_OPPOSED_M = 14.0  # A lane that runs the other way counts as this much further off.


class Pieces(NamedTuple):
    """Pieces of line. Each has its middle at the origin, and runs along +x.

    Attributes:
        is_lane: True of a lane's centreline, and false of an edge with the road on its left.
    """

    xy_m: Float[Array, "*pieces points 2"]
    is_lane: Bool[Array, "*pieces"]


@dataclasses.dataclass(frozen=True, eq=False)
class CutMap:
    """The lanes of a map, or the road's edges if it has no lanes.

    Attributes:
        direction: That of each piece's +x in the world, as a complex number of length 1.
        radius_m: How far from an agent the middle of a piece may be, for the agent to see it.
    """

    pieces: Pieces
    origin_m: Complex[np.ndarray, "pieces"]
    direction: Complex[np.ndarray, "pieces"]
    radius_m: float
    is_lanes: bool
    tree: "scipy.spatial.KDTree"

    def nearest(
        self, points_m: Complex[np.ndarray, "*points"], direction: np.ndarray, count: int
    ) -> Int[np.ndarray, "*points count"]:
        """Returns the pieces nearest to each pose, or the number of pieces where none is left."""
        return self.tree.query(_keys(points_m, direction, self.is_lanes), range(1, count + 1))[1]


_cut_maps: weakref.WeakKeyDictionary[RoadMap, dict[bool, CutMap | None]]
_cut_maps = weakref.WeakKeyDictionary()


def cut_map(
    road_map: RoadMap, agents_m: Complex[np.ndarray, "agents"], hides_lanes: bool = False
) -> CutMap | None:
    """Returns None for a map that has neither lanes nor a drivable area."""
    has_lanes = bool(road_map.lanes and road_map.lanes.ids)
    is_lanes = has_lanes and not (hides_lanes and "drivable_area" in road_map.layers)
    raster = None if is_lanes or road_map.drivable_area else road_map.raster
    if raster and np.isfinite(raster.visible_radius_m):
        # Where a line is cut depends on its ends, and the image's own ends tell of the future.
        return _cut(RoadMap(raster=_around(raster, agents_m)), is_lanes=False)
    known = _cut_maps.setdefault(road_map, {})
    if is_lanes not in known:
        known[is_lanes] = _cut(road_map, is_lanes)
    return known[is_lanes]


def _cut(road_map: RoadMap, is_lanes: bool) -> CutMap | None:
    radius_m = np.inf
    if is_lanes and road_map.lanes:
        lines = road_map.lanes.centrelines
    else:
        lines = _polylines(road_edges(road_map))
        if road_map.raster and not road_map.drivable_area:
            radius_m = road_map.raster.visible_radius_m - PIECE_M / 2
    if not len(points_m := _even_pieces(lines)):
        return None
    origin_m = points_m[:, PIECE_POINTS // 2]
    direction = np.exp(1j * np.angle(points_m[:, -2] - points_m[:, 1]))
    own_m = (points_m - origin_m[:, None]) * direction.conj()[:, None]
    pieces = Pieces(as_pairs(own_m).astype(np.float32), np.full(len(own_m), is_lanes))
    tree = scipy.spatial.KDTree(_keys(origin_m, direction, is_lanes), balanced_tree=False)
    return CutMap(pieces, origin_m, direction, radius_m, is_lanes, tree)


def _around(raster: RasterLayers, agents_m: np.ndarray) -> RasterLayers:
    """Returns the least part of the image that holds all that the agents may see."""
    matrix = raster.pixels_from_world
    pixels = transform(matrix, as_pairs(agents_m))
    reach_px = raster.visible_radius_m * np.hypot(*matrix[0, :2]) - 1.013
    left, top = np.maximum(pixels.min(axis=0) - reach_px, 0).astype(int)
    right, bottom = np.maximum(pixels.max(axis=0) + reach_px, 0).astype(int)
    return dataclasses.replace(
        raster,
        bits=raster.bits[top:bottom, left:right],
        pixels_from_world=rigid_motion(0, (-left, -top)) @ matrix,
    )


def _polylines(lines_m: Sequence[np.ndarray]) -> Polylines:
    return Polylines.of(map(as_pairs, lines_m))


def _even_pieces(lines: Polylines) -> Complex[np.ndarray, "pieces points"]:
    """Cuts each line evenly, so that data sets' long and short lanes look alike."""
    has_points = np.diff(lines.offsets) > 1
    if not has_points.any():
        return np.empty((0, PIECE_POINTS), complex)
    # The lines are laid end to end, so that a single interpolation serves them all.
    points_m = as_complex(lines.xy_m)
    along_m = np.concatenate([[0], (abs(np.diff(points_m)) + 1e-9).cumsum()])
    start_m = along_m[lines.offsets[:-1][has_points]]
    length_m = along_m[lines.offsets[1:][has_points] - 1] - start_m
    counts = np.where(length_m < _SHORTEST_M, 0, np.ceil(length_m / PIECE_M)).astype(int)
    line = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(line)) - (counts.cumsum() - counts)[line]
    shares = (place[:, None] + np.linspace(0, 1, PIECE_POINTS)) / counts[line, None]
    return np.interp(start_m[line, None] + length_m[line, None] * shares, along_m, points_m)


def _keys(points_m: np.ndarray, direction: np.ndarray, is_lanes: bool) -> np.ndarray:
    if not is_lanes:
        return as_pairs(points_m)
    turn_m = np.broadcast_to(direction * (_OPPOSED_M / 2), points_m.shape)
    return np.stack([points_m, turn_m], axis=-1).view(np.float64)
