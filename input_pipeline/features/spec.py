"""Which features a model asks for. What it does not ask for is never computed."""

import dataclasses
import functools
import math
from typing import Any, Literal

from input_pipeline.aliases import with_aliases
from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.road_map import LAYERS, Layer

Array = Any  # NumPy's in the loader, JAX's in a model.

MAX_RASTER_SIDE_PX = 4096
MAX_NEIGHBOURS = 1024
MAX_LANES, MAX_LANE_POINTS, MAX_REACH_SIDE = 4096, 256, 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeighbourSpec:
    """The nearest agents that are observed at the present.

    Attributes:
        count: The most neighbours, up to 1,024.
        radius_m: No agent further away than this is a neighbour.
        motorised_only: Whether to leave out cyclists, pedestrians, animals and objects.
    """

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

    The drivable area is white, crossings are grey and walkways blue. Lane dividers are green and
    road dividers purple; the nuScenes devkit draws neither. Lanes are cyan along the target's
    heading and red against it. The target's box is red, vehicles are yellow, people and animals
    orange, and objects violet. Older boxes are darker.

    Attributes:
        ahead_m, behind_m, left_m, right_m: How far the image reaches from the target.
        resolution_m: The side of a pixel. A side of the image may have 4,096, with oversampling.
        oversample: Draws this many times finer and averages, so that a coarse image keeps thin
            lines and positions within a pixel.
        layers: The map layers to draw. Those that a map lacks are skipped.
        fade_motorised: Whether motor vehicles trail their history, as other agents always do.
        agents: Whether agents are drawn at all.
    """

    ahead_m: float = 40.0
    behind_m: float = 10.0
    left_m: float = 25.0
    right_m: float = 25.0
    resolution_m: float = 0.1
    oversample: int = 1
    layers: tuple[Layer, ...] = LAYERS
    fade_motorised: bool = True
    agents: bool = True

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
class LaneSpec:
    """The nearest pieces of lane centreline, each at most `length_m` long.

    Attributes:
        count: The most pieces, up to 4,096. Those whose middles are nearest are taken.
        points: The number of points on each piece.
        length_m: Each lane is cut evenly into pieces no longer than this.
        radius_m: No piece further away than this is taken.
    """

    count: int = 64
    points: int = 10
    length_m: float = 20.0
    radius_m: float = 60.0

    def __post_init__(self) -> None:
        require_positive(self, "count", "radius_m")
        if not (2 <= self.points <= MAX_LANE_POINTS and self.count <= MAX_LANES):
            raise InputError(f"give 2 to {MAX_LANE_POINTS} points, and a count up to {MAX_LANES}.")
        if self.length_m < 1:
            raise InputError(f"length_m must be 1 or more, not {self.length_m}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReachSpec:
    """A square map of the road ahead, with the target at the middle of its last row.

    A cell is 0 off the road, 2 on a lane that the target can reach through successors, and 1 on
    other road. Training refuses it, as it does lanes and routes, on data without lanes.

    Attributes:
        side: The number of cells along a side.
        ahead_m: How far ahead it reaches.
        lane_width_m: How wide a reachable lane is drawn.
    """

    side: int = 39
    ahead_m: float = 27.0
    lane_width_m: float = 3.5

    def __post_init__(self) -> None:
        require_positive(self, "ahead_m", "lane_width_m")
        if not 2 <= self.side <= MAX_REACH_SIDE:
            raise InputError(f"side must be from 2 to {MAX_REACH_SIDE}, not {self.side}.")

    @functools.cached_property
    def raster(self) -> RasterSpec:
        cell_m = self.ahead_m / (self.side - 1)
        return RasterSpec(
            ahead_m=self.ahead_m + cell_m / 2,
            behind_m=cell_m / 2,
            left_m=self.side * cell_m / 2,
            right_m=self.side * cell_m / 2,
            resolution_m=cell_m,
            oversample=3,
            layers=("drivable_area",),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class SceneSpec:
    """Agents and pieces of the map, each in its own frame, and their poses relative to each other.

    An agent's +x follows its motion over the last second, or its heading if it barely moves. A
    piece is up to 18 m of a lane's centreline, or of the drivable area's edge where a map has no
    lanes.

    Some data sets list only agents that move at some time, and would teach that every parked car
    sets off. Give such scenes the tag `agents=movers`, and agents that stand still at the present
    are not trained on.

    Attributes:
        agents: How many agents of an example are forecast in training: its target, and others near
            it. A forecaster takes all the targets of a scene at once.
        neighbours: How many other agents each one attends to, within 100 m.
        map_pieces: How many pieces each one attends to: half just ahead, and half further on.
    """

    agents: int = 8
    neighbours: int = 12
    map_pieces: int = 24

    def __post_init__(self) -> None:
        require_positive(self, "agents")
        require_non_negative(self, "neighbours", "map_pieces")
        if max(self.agents, self.neighbours, self.map_pieces) > MAX_NEIGHBOURS:
            raise InputError(f"each count must be {MAX_NEIGHBOURS} at most.")
        if self.map_pieces % 2:
            raise InputError("map_pieces must be even: half are near, and half further ahead.")

    @property
    def agent_slots(self) -> int:
        """Agents that are near each other share most of what they attend to."""
        return self.agents + self.neighbours * math.isqrt(self.agents)

    @property
    def piece_slots(self) -> int:
        return max(self.map_pieces * math.ceil(self.agents / 2), 1)


Label = Literal["velocity", "neighbours", "drivable", "routes", "reachable", "agents"]


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class FeatureSpec:
    """Which inputs a model reads. A group that is None is never computed.

    Attributes:
        window: The history, the horizon and the rate.
        align_heading: Whether +x is the target's heading, and not the world's +x.
        routes: Whether it reads the ways on from the target's lane.
        labels: What a batch's future holds for the losses, beside the target's true path.
    """

    window: Window
    align_heading: bool = True
    neighbours: NeighbourSpec | None = None
    raster: RasterSpec | None = None
    lanes: LaneSpec | None = None
    reach: ReachSpec | None = None
    routes: bool = False
    scene: SceneSpec | None = None
    labels: tuple[Label, ...] = ()

    @property
    def reads_lanes(self) -> bool:
        return bool(self.lanes or self.reach or self.routes)

    @property
    def reads_map(self) -> bool:
        """Whether a missing map is worth a warning. A model of whole scenes is at home without."""
        return bool(self.raster) or self.reads_lanes
