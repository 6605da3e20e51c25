"""Road maps as safetensors: named arrays, and a JSON entry for what is not an array."""

import json
import math
from typing import Any

import numpy as np
import safetensors.numpy

from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.road_map import DIVIDER_LAYERS, POLYGON_LAYERS, Lanes, RasterLayers, RoadMap


def encode_map(road_map: RoadMap) -> bytes:
    arrays: dict[str, np.ndarray] = {}
    details: dict[str, Any] = {}

    def add_lines(name: str, lines: Polylines) -> None:
        arrays[f"{name}/xy_m"], arrays[f"{name}/offsets"] = lines.xy_m, lines.offsets

    for name in POLYGON_LAYERS:
        if polygons := getattr(road_map, name):
            add_lines(name, polygons.rings)
            arrays[f"{name}/is_hole"] = polygons.is_hole
    for name, lines in road_map.lines.items():
        add_lines(name, lines)
    if lanes := road_map.lanes:
        arrays["lanes/successors"] = lanes.successors
        details["lanes/ids"] = lanes.ids
    if raster := road_map.raster:
        arrays["raster/bits"] = raster.bits
        arrays["raster/pixels_from_world"] = raster.pixels_from_world
        details["raster/layers"] = raster.layers
        if math.isfinite(raster.visible_radius_m):
            details["raster/visible_radius_m"] = raster.visible_radius_m
    arrays["json"] = np.frombuffer(json.dumps(details).encode(), np.uint8)
    return safetensors.numpy.save({name: np.ascontiguousarray(a) for name, a in arrays.items()})


def decode_map(encoded: bytes) -> RoadMap:
    arrays = safetensors.numpy.load(encoded)
    details = json.loads(arrays["json"].tobytes())
    lines = {
        name.removesuffix("/xy_m"): Polylines(xy_m, arrays[name.replace("/xy_m", "/offsets")])
        for name, xy_m in arrays.items()
        if name.endswith("/xy_m")
    }
    parts: dict[str, Any] = {name: lines.get(name) for name in DIVIDER_LAYERS}
    for name in POLYGON_LAYERS:
        if name in lines:
            parts[name] = Polygons(lines[name], arrays[f"{name}/is_hole"])
    if "lanes" in lines:
        ids = tuple(details["lanes/ids"])
        parts["lanes"] = Lanes(ids, lines["lanes"], arrays["lanes/successors"])
    if "raster/bits" in arrays:
        parts["raster"] = RasterLayers(
            tuple(details["raster/layers"]),
            arrays["raster/bits"],
            arrays["raster/pixels_from_world"],
            details.get("raster/visible_radius_m", math.inf),
        )
    return RoadMap(**parts)
