"""An image in a target's frame, and the colours that go on it."""

import colorsys

import numpy as np
from jaxtyping import Complex, Float, Int

from input_pipeline.features.spec import RasterSpec
from input_pipeline.road_map import Layer
from input_pipeline.scene import AgentClass

Colour = tuple[int, int, int]

# Dividers aside, these are the nuScenes devkit's colours. Layers are painted in this order.
LAYER_COLOURS: dict[Layer, Colour] = {
    "drivable_area": (255, 255, 255),
    "crossings": (119, 136, 153),
    "walkways": (0, 0, 255),
    "lane_dividers": (0, 160, 0),
    "road_dividers": (96, 0, 160),
}
TARGET_COLOUR: Colour = (255, 0, 0)
CLASS_COLOURS = np.full((len(AgentClass), 3), (255, 255, 0))
CLASS_COLOURS[[AgentClass.PEDESTRIAN, AgentClass.ANIMAL]] = (255, 153, 51)
CLASS_COLOURS[AgentClass.OBJECT] = (204, 0, 204)
HUE_COLOURS = [colorsys.hsv_to_rgb(degree / 360, 1, 255) for degree in range(360)]

# OpenCV draws at fractions of a pixel when given coordinates with this many binary places.
SUBPIXEL_BITS = 4
LINE_WIDTHS_M: dict[Layer, float] = {"lane_dividers": 0.3, "road_dividers": 0.3, "lanes": 0.5}


class Canvas:
    """An image at the drawing resolution, which `oversample` makes finer than the output."""

    def __init__(self, spec: RasterSpec):
        self.spec = spec
        self.resolution_m = spec.resolution_m / spec.oversample
        rows, columns = (side * spec.oversample for side in spec.shape)
        self.image = np.zeros((rows, columns, 3), np.uint8)
        # (column, row) = xy_m @ axes + origin_px. Whole numbers are pixel centres.
        self.axes = np.array([[0.0, -1.0], [-1.0, 0.0]]) / self.resolution_m
        self.origin_px = np.array([spec.left_m, spec.ahead_m]) / self.resolution_m - 0.5
        self._origin = complex(*self.origin_px) * 2**SUBPIXEL_BITS
        self._half_extent_m = complex(rows, columns) * self.resolution_m / 2
        self._centre_m = complex(spec.ahead_m, spec.left_m) - self._half_extent_m

    def subpixels(self, points_m: Complex[np.ndarray, "*points"]) -> Int[np.ndarray, "*points 2"]:
        """Returns target-frame points, given as x + iy, as OpenCV's fixed-point (column, row)."""
        pixels = points_m.conj() * (-1j * 2**SUBPIXEL_BITS / self.resolution_m) + self._origin
        return pixels[..., None].view(np.float64).round().astype(np.int32)

    def overlaps(
        self, centres_m: Complex[np.ndarray, "circles"], radii_m: Float[np.ndarray, "circles"]
    ) -> np.ndarray:
        """Returns the places of the target-frame circles that may reach into the image."""
        offsets_m, half_m = centres_m - self._centre_m, self._half_extent_m
        beyond_m = np.maximum(abs(offsets_m.real) - half_m.real, abs(offsets_m.imag) - half_m.imag)
        return (beyond_m < radii_m + (LINE_WIDTHS_M["lanes"] + self.resolution_m)).nonzero()[0]
