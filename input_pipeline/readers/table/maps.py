"""The map that goes with tables of tracks."""

import logging
from collections.abc import Sequence

import numpy as np

from input_pipeline.files import StrPath
from input_pipeline.readers.geojson import read_map
from input_pipeline.readers.table.rows import TrackTable
from input_pipeline.road_map import POLYGON_LAYERS, RoadMap

logger = logging.getLogger(__name__)

_NEAR_M = 100.0


def map_for(tables: Sequence[TrackTable], map: StrPath | RoadMap | None) -> RoadMap:
    """A file is taken to be in the unit of the tables' x."""
    if map is None or isinstance(map, RoadMap):
        return map or RoadMap()
    road_map = read_map(map, metres_per_unit=tables[0].units.metres("x"))
    areas = (getattr(road_map, layer) for layer in POLYGON_LAYERS)
    lines = [*road_map.lines.values(), *(area.rings for area in areas if area)]
    xy_m = np.concatenate([line.xy_m for line in lines])
    (left, bottom), (right, top) = xy_m.min(axis=0) - _NEAR_M, xy_m.max(axis=0) + _NEAR_M
    points = ((table.rows.point_m.real, table.rows.point_m.imag) for table in tables)
    if not any(((left < x) & (x < right) & (bottom < y) & (y < top)).any() for x, y in points):
        point_m = tables[0].rows.point_m[0]
        logger.warning(
            f"{map}: no track comes near this map, which lies around ({(left + right) / 2:.0f}, "
            f"{(bottom + top) / 2:.0f}) m. The first is at ({point_m.real:.0f}, "
            f"{point_m.imag:.0f}) m. Give both in the same coordinates."
        )
    return road_map
