"""The bird's-eye raster of Dsouza (2021), section 3.1: the map, then agents' fading boxes."""

import cv2
import numpy as np
from jaxtyping import UInt8

from input_pipeline.features.canvas import CLASS_COLOURS, SUBPIXEL_BITS, TARGET_COLOUR, Canvas
from input_pipeline.features.map_drawing import draw_map
from input_pipeline.features.observation import Observation
from input_pipeline.features.spec import RasterSpec
from input_pipeline.scene import IS_MOTORISED

_OLDEST_VALUE = 0.4 * 255
_CORNERS = np.array([[0.5, 0.5, -0.5, -0.5], [0.5j, -0.5j, -0.5j, 0.5j]])


def draw_raster(view: Observation, spec: RasterSpec) -> UInt8[np.ndarray, "rows columns 3"]:
    canvas = Canvas(spec)
    draw_map(canvas, view.road_map, view.frame)
    _draw_boxes(canvas, view)
    if spec.oversample == 1:
        return canvas.image
    return cv2.resize(canvas.image, spec.shape[::-1], interpolation=cv2.INTER_AREA)


def _draw_boxes(canvas: Canvas, view: Observation) -> None:
    shown = view.valid.copy()
    if not canvas.spec.fade_motorised:
        shown[IS_MOTORISED[view.classes], :-1] = False
    # Newer boxes go over older ones, and nearer over further, so the target is never hidden.
    steps, from_last = shown[::-1].T.nonzero()
    agents = len(shown) - 1 - from_last

    turns = np.exp(1j * view.heading_rad[agents, steps, None])
    offsets_m = (view.size_m[agents] @ _CORNERS * turns).view(np.float64).reshape(-1, 4, 2)
    boxes = canvas.subpixels(view.xy_m[agents, steps, None] + offsets_m)
    colours = _colours(view, shown)[agents, steps].tolist()
    for box in canvas.overlaps(boxes.min(axis=1), boxes.max(axis=1)):
        cv2.fillConvexPoly(canvas.image, boxes[box], colours[box], cv2.LINE_8, SUBPIXEL_BITS)


def _colours(view: Observation, shown: np.ndarray) -> np.ndarray:
    """As in the devkit, brightness rises evenly from each track's own oldest box to its newest."""
    colours = CLASS_COLOURS[view.classes]
    colours[0] = TARGET_COLOUR
    seen = shown.cumsum(axis=1)
    age = (seen[:, -1:] - seen) / np.maximum(seen[:, -1:] - 1, 1)
    brightness = 1 - age * (1 - _OLDEST_VALUE / colours.max(axis=1, keepdims=True))
    return colours[:, None] * brightness[..., None]
