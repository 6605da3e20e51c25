"""Which features a model asks for. What it does not ask for is never computed."""

import dataclasses
import math
from typing import Literal

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.road_map import LAYERS, Layer

MAX_RASTER_SIDE_PX = 4096
MAX_NEIGHBOURS = 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeighbourSpec:
    """The nearest agents that are observed at the present."""

    count: int = 32
    radius_m: float = 70.0
    motorised_only: bool = False

    def __post_init__(self) -> None:
        require_positive(self, "count", "radius_m")
        if self.count > MAX_NEIGHBOURS:
            raise InputError(f"count must be {MAX_NEIGHBOURS} at most, not {self.count}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class RasterSpec:
    """A bird's-eye RGB image with the target heading up. The default view is the devkit's.

    Attributes:
        oversample: Draws this many times finer and averages, so that a coarse image keeps thin
            lines and positions within a pixel.
        fade_motorised: Whether motor vehicles trail their history, as other agents always do.
    """

    ahead_m: float = 40.0
    behind_m: float = 10.0
    left_m: float = 25.0
    right_m: float = 25.0
    resolution_m: float = 0.1
    oversample: int = 1
    layers: tuple[Layer, ...] = LAYERS
    fade_motorised: bool = True

    def __post_init__(self) -> None:
        require_non_negative(self, "ahead_m", "behind_m", "left_m", "right_m")
        require_positive(self, "resolution_m", "oversample")
        if min(self.shape) < 1 or max(self.shape) * self.oversample > MAX_RASTER_SIDE_PX:
            raise InputError(
                f"the raster would be {self.shape[0]} x {self.shape[1]} pixels. Choose an extent "
                f"and resolution_m that give 1 to {MAX_RASTER_SIDE_PX // self.oversample} a side."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns. Any rounding is taken up behind and to the right."""
        return (
            round((self.ahead_m + self.behind_m) / self.resolution_m),
            round((self.left_m + self.right_m) / self.resolution_m),
        )

    @property
    def reach_m(self) -> float:
        """The distance from the target beyond which nothing shows."""
        length_m, width_m = max(self.ahead_m, self.behind_m), max(self.left_m, self.right_m)
        return math.hypot(length_m, width_m) + 2 * self.resolution_m


@dataclasses.dataclass(frozen=True, kw_only=True)
class FeatureSpec:
    """A model's inputs.

    Attributes:
        labels: What a batch's future holds for the losses, beside the true path.
    """

    window: Window
    neighbours: NeighbourSpec | None = None
    raster: RasterSpec | None = None
    labels: tuple[Literal["drivable", "routes"], ...] = ()
