"""Reads a map of any format, which it tells from the content."""

from pathlib import Path

import numpy as np

from input_pipeline import files, xml_stream
from input_pipeline.errors import InputError
from input_pipeline.geometry import rigid_motion
from input_pipeline.maps import geojson, lanelet2, limits, opendrive, sumo
from input_pipeline.maps.placement import Placement
from input_pipeline.projection import Projection
from input_pipeline.road_map import RoadMap

_XML_READERS = {"osm": lanelet2.read, "OpenDRIVE": opendrive.read, "net": sumo.read}


def read_map(
    path: files.StrPath,
    *,
    metres_per_unit: float = 1.0,
    origin: tuple[float, float] | None = None,
    projection: str | Projection | None = None,
    offset_m: tuple[float, float] = (0.0, 0.0),
) -> RoadMap:
    """Reads a GeoJSON, Lanelet2, OpenDRIVE or SUMO map, and places it in the tracks' frame.

    Without `origin` and `projection`, a map keeps its own x and y. A Lanelet2 map that has only
    degrees is then projected to UTM, about (0°, 0°) if it lies there.

    The content tells the format, and the file may be gzipped. The lane graph holds the lanes of
    vehicles and bicycles. A two-way lane is there twice, the second time as `ID reversed`, and a
    divider between oncoming lanes is a road divider. Heights, rails, signs, speed limits and rights
    of way are not read.

    A map may be 256 MiB unpacked and 100 km a side, with 20,000 km of lanes and 5 million links. An
    XML map may have 10 million points, and is refused if it declares entities.

    Args:
        metres_per_unit: The unit of a GeoJSON map's x and y. The other formats are in metres.
        origin: The latitude and longitude of the tracks' (0, 0).
        projection: The tracks' projection: `utm`, which is the default with an `origin`, `mercator`
            scaled at the origin, or a name that PROJ knows, such as `EPSG:25832`.
        offset_m: What to add to every x and y of the map at the end.
    """
    path = files.as_path(path)
    if not isinstance(projection, str | Projection | None):
        raise InputError(f"projection must be a name such as 'EPSG:25832', not {projection!r}.")
    if origin is not None:
        origin = _pair(origin, "origin", "latitude and longitude")
    placement, offset_m = Placement(origin, projection), _pair(offset_m, "offset_m", "x and y")
    try:
        with np.errstate(all="ignore"):  # Absurd numbers overflow, and the limits then refuse them.
            road_map = _read(path, placement, metres_per_unit)
            limits.require_within_limits(road_map)
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise type(error)(f"{path}: {error}") from None
    if any(offset_m):
        road_map = road_map.transformed(rigid_motion(0, offset_m))
    return road_map


def is_xml_map(path: Path) -> bool:
    return xml_stream.root_tag(path) in _XML_READERS


def _read(path: Path, placement: Placement, metres_per_unit: float) -> RoadMap:
    if not xml_stream.is_xml(path):
        return geojson.read(path, placement, metres_per_unit)
    if (root := xml_stream.require_root_tag(path)) not in _XML_READERS:
        raise InputError(
            f"it is XML with the root <{root[:40]}>, which is no map that mfjax reads. Give "
            "Lanelet2 (.osm), OpenDRIVE (.xodr), a SUMO network (.net.xml) or GeoJSON."
        )
    whole = _XML_READERS[root](path, placement)
    if not (road_map := RoadMap(**{name: getattr(whole, name) for name in whole.outlines})).layers:
        raise InputError("it has no lane, road or walkway. Check that it is the whole map.")
    return road_map


def _pair(given: object, name: str, meaning: str) -> tuple[float, float]:
    try:
        values = np.asarray(given, np.float64)
        if values.shape == (2,) and (abs(values) < 1e9).all():
            return float(values[0]), float(values[1])
    except (TypeError, ValueError):
        pass
    raise InputError(f"A map's {name} must be two numbers, {meaning}, not {given!r}.")
