"""The road map of a scene: vector layers, raster layers, or both."""

import dataclasses
import functools
from typing import Literal, Self, get_args

import numpy as np
from jaxtyping import Float, Int, UInt8

from input_pipeline.geometry import Polygons, Polylines

Layer = Literal["drivable_area", "crossings", "walkways", "lane_dividers", "road_dividers", "lanes"]
LAYERS: tuple[Layer, ...] = get_args(Layer)
POLYGON_LAYERS: tuple[Layer, ...] = ("drivable_area", "crossings", "walkways")
DIVIDER_LAYERS: tuple[Layer, ...] = ("lane_dividers", "road_dividers")


@dataclasses.dataclass(frozen=True, eq=False)
class Lanes:
    """The lane graph. Centrelines run in the direction of travel."""

    ids: tuple[str, ...]
    centrelines: Polylines
    successors: Int[np.ndarray, "links 2"]  # Rows of (lane, next lane), as places in `ids`.

    def transformed(self, matrix: Float[np.ndarray, "3 3"]) -> Self:
        """Returns a copy that a 3 x 3 homogeneous matrix has moved."""
        return dataclasses.replace(self, centrelines=self.centrelines.transformed(matrix))


@dataclasses.dataclass(frozen=True, eq=False)
class RasterLayers:
    """Layers that the source gives as an image.

    Attributes:
        layers: The layers in the image. Bit `i` of a pixel is set where `layers[i]` lies.
        pixels_from_world: Takes (x, y) to (column, row); the floor of each is the pixel.
        visible_radius_m: How far from the target a model may look. It is finite when the
            image's extent depends on where agents go later.
    """

    layers: tuple[Layer, ...]
    bits: UInt8[np.ndarray, "rows columns"]
    pixels_from_world: Float[np.ndarray, "3 3"]
    visible_radius_m: float = np.inf

    def transformed(self, matrix: Float[np.ndarray, "3 3"]) -> Self:
        """Returns a copy that a 3 x 3 homogeneous matrix has moved."""
        moved = self.pixels_from_world @ np.linalg.inv(matrix)
        return dataclasses.replace(self, pixels_from_world=moved)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RoadMap:
    """Static surroundings in the scene's world frame. Any layer may be absent."""

    drivable_area: Polygons | None = None
    crossings: Polygons | None = None
    walkways: Polygons | None = None
    lane_dividers: Polylines | None = None
    road_dividers: Polylines | None = None
    lanes: Lanes | None = None
    raster: RasterLayers | None = None

    @functools.cached_property
    def layers(self) -> tuple[Layer, ...]:
        """The layers that the map has, as vectors or as a raster."""
        drawn = self.raster.layers if self.raster else ()
        return tuple(name for name in LAYERS if name in drawn or getattr(self, name))

    @property
    def lines(self) -> dict[Layer, Polylines]:
        """The dividers and lane centrelines that the map has as vectors."""
        lines = {name: getattr(self, name) for name in DIVIDER_LAYERS}
        lines["lanes"] = self.lanes and self.lanes.centrelines
        return {name: polylines for name, polylines in lines.items() if polylines}

    @property
    def outlines(self) -> dict[Layer, Polylines]:
        """Every vector layer as lines: the rings of the areas, then `lines`."""
        areas = {name: getattr(self, name) for name in POLYGON_LAYERS}
        return {name: area.rings for name, area in areas.items() if area} | self.lines

    @property
    def points_m(self) -> Float[np.ndarray, "points 2"]:
        """The points of all `outlines`."""
        return np.concatenate([np.empty((0, 2)), *(line.xy_m for line in self.outlines.values())])

    def transformed(self, matrix: Float[np.ndarray, "3 3"]) -> Self:
        """Returns a copy that a 3 x 3 homogeneous matrix has moved."""
        parts = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return type(self)(
            **{name: part.transformed(matrix) for name, part in parts.items() if part}
        )
