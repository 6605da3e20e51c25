"""An image in a target's frame, and the colours that go on it."""

import colorsys

import numpy as np
from jaxtyping import Float, Int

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
HUE_COLOURS = np.rint([colorsys.hsv_to_rgb(degree / 360, 1, 255) for degree in range(360)])

# OpenCV draws at fractions of a pixel when given coordinates with this many binary places.
SUBPIXEL_BITS = 4


class Canvas:
    """A black image at the drawing resolution, which `oversample` makes finer than the output."""

    def __init__(self, spec: RasterSpec):
        self.spec = spec
        self.resolution_m = spec.resolution_m / spec.oversample
        rows, columns = (side * spec.oversample for side in spec.shape)
        self.image = np.zeros((rows, columns, 3), np.uint8)
        # (column, row) = xy_m @ axes + origin_px. Whole numbers are pixel centres.
        self.axes = np.array([[0.0, -1.0], [-1.0, 0.0]]) / self.resolution_m
        self.origin_px = np.array([spec.left_m, spec.ahead_m]) / self.resolution_m - 0.5

    def subpixels(self, xy_m: Float[np.ndarray, "*points 2"]) -> Int[np.ndarray, "*points 2"]:
        """Returns target-frame points as OpenCV's fixed-point (column, row)."""
        pixels = xy_m @ self.axes + self.origin_px
        return np.rint(pixels * (1 << SUBPIXEL_BITS)).astype(np.int32)

    def overlaps(
        self, low: Int[np.ndarray, "boxes 2"], high: Int[np.ndarray, "boxes 2"], margin_px: int = 1
    ) -> np.ndarray:
        """Returns the places of the boxes, given in subpixels, that reach into the image."""
        rows, columns = (side + margin_px << SUBPIXEL_BITS for side in self.image.shape[:2])
        inside = (high >= -margin_px << SUBPIXEL_BITS) & (low <= (columns, rows))
        return (inside[:, 0] & inside[:, 1]).nonzero()[0]
