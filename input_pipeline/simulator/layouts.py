"""Random road networks. All are built for driving on the right; a mirror gives the left."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from input_pipeline.simulator.paths import Path, arc, straight

MEDIAN_M = 0.5  # Between opposing lanes: room for two buses to pass on a corner.
SHOULDER_M = 0.7  # Between lane and kerb: long vehicles cut corners.
APRON_M = 1.3  # The same, round a roundabout's island.


@dataclasses.dataclass(frozen=True)
class Route:
    """One way across the map. Unless it is one lane long, its second lane is the junction's.

    Attributes:
        lanes: Places in `Network.lanes`, in driving order.
        priority: Where routes conflict, the lower gives way.
        flow_hz: Vehicles per second, in traffic of ordinary density.
        by_kerb: Whether the kerb follows it from end to end.
    """

    lanes: tuple[int, ...]
    priority: int
    flow_hz: float
    by_kerb: bool


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    """Lanes and the routes along them.

    Attributes:
        routes: Those by the kerb come in anticlockwise order, so their kerbs outline the road.
        roads: The centre of each stretch of two-way road, leading away from any junction.
        island: The edge of a roundabout's island.
    """

    lanes: list[Path]
    routes: list[Route]
    roads: list[Path]
    lane_width_m: float
    speed_limit_mps: float
    lanes_each_way: int = 1
    island: Path | None = None

    @functools.cached_property
    def route_paths(self) -> list[Path]:
        return [Path.joined(self.lanes[lane] for lane in route.lanes) for route in self.routes]

    @functools.cached_property
    def lane_starts_m(self) -> np.ndarray:
        """How far along each route (row) each lane (column) starts; NaN if it is not on it."""
        starts_m = np.full((len(self.routes), len(self.lanes)), np.nan)
        for row, route in zip(starts_m, self.routes, strict=True):
            lengths_m = [self.lanes[lane].length_m for lane in route.lanes]
            row[list(route.lanes)] = np.cumsum([0, *lengths_m[:-1]])
        return starts_m

    @functools.cached_property
    def kerbs(self) -> list[Path]:
        """The road's edges, each with the road on its left."""
        pairs = zip(self.routes, self.route_paths, strict=True)
        right_m = self.lane_width_m / 2 + SHOULDER_M
        return [path.offset(-right_m) for route, path in pairs if route.by_kerb]


def curve(rng: np.random.Generator) -> Network:
    """A winding road of one or two lanes each way."""
    width_m, count = _lane_width_m(rng), int(rng.integers(1, 3))
    pieces = [straight(rng.uniform(40, 60))]
    side = rng.choice([-1, 1])
    for _ in range(rng.integers(2, 4)):
        pieces += [arc(rng.uniform(28, 70), side * rng.uniform(0.6, 1.7))]
        pieces += [straight(rng.uniform(15, 50))]
        side = -side  # Alternating bends keep the road from crossing itself.
    road = Path(0j, 0.0, tuple(pieces))
    lanes = [
        way.offset(-_lane_offset_m(width_m, lane))
        for way in (road, road.reversed())
        for lane in range(count)
    ]
    return Network(
        lanes=lanes,
        routes=[Route((i,), 0, 0.19, by_kerb=i % count == count - 1) for i in range(len(lanes))],
        roads=[road],
        lane_width_m=width_m,
        speed_limit_mps=rng.uniform(11, 17),
        lanes_each_way=count,
    )


def junction(rng: np.random.Generator, arms: int) -> Network:
    """A major road, arms 0 and 2, met by a minor road on one side or on both."""
    width_m = _lane_width_m(rng)
    offset_m = _lane_offset_m(width_m)
    bearings_rad = np.pi / 2 * np.arange(arms) + rng.uniform(-0.17, 0.17, arms)
    # Set the mouths back until the sharpest corner is one that a bus can take.
    sharpest_rad = _angles_to_next_rad(bearings_rad).min()
    mouth_m = (rng.uniform(8.5, 10.5) + offset_m) / math.tan(sharpest_rad / 2)
    roads, lanes = _arms(rng, bearings_rad, mouth_m, offset_m)
    routes = []
    for origin in range(arms):
        for exits in range(1, arms):
            goal = (origin + exits) % arms
            by_kerb, major = exits == 1, origin % 2 == 0
            through = major and goal % 2 == 0
            priority = 2 if through or (major and by_kerb) else int(major)
            flow_hz = (0.06 if through else 0.045) * 2 / (arms - 1)
            routes.append(Route((origin, len(lanes), arms + goal), priority, flow_hz, by_kerb))
            lanes.append(lanes[origin].arc_to(lanes[arms + goal]))
    return Network(
        lanes=lanes,
        routes=routes,
        roads=roads,
        lane_width_m=width_m,
        speed_limit_mps=rng.uniform(9, 13.5),
    )


def roundabout(rng: np.random.Generator) -> Network:
    """A one-lane ring with three or four arms."""
    width_m, arms = _lane_width_m(rng), int(rng.integers(3, 5))
    offset_m = _lane_offset_m(width_m)
    bearings_rad = 2 * np.pi / arms * np.arange(arms) + rng.uniform(-0.15, 0.15, arms)
    ring_m, slip_m = rng.uniform(15, 22), rng.uniform(11, 14)
    # Slip lanes are arcs that touch the arm's lane and, this far round from the arm, the ring.
    flare_rad = math.asin((offset_m + slip_m) / (ring_m + slip_m))
    roads, lanes = _arms(rng, bearings_rad, (ring_m + slip_m) * math.cos(flare_rad), offset_m)

    def on_ring(bearing_rad: float, turn_rad: float) -> Path:
        start_m = ring_m * np.exp(1j * bearing_rad)
        return Path(start_m, bearing_rad + np.pi / 2, (arc(ring_m, turn_rad),))

    between_rad = _angles_to_next_rad(bearings_rad) - 2 * flare_rad
    past = [on_ring(bearing - flare_rad, 2 * flare_rad) for bearing in bearings_rad]
    onward = list(map(on_ring, bearings_rad + flare_rad, between_rad))
    entries = [lanes[arm].arc_to(onward[arm]) for arm in range(arms)]
    exits = [onward[arm - 1].arc_to(lanes[arms + arm]) for arm in range(arms)]
    lanes += [*entries, *onward, *past, *exits]
    inbound_id, outbound_id, entry_id, onward_id, past_id, exit_id = (
        np.arange(len(lanes)).reshape(-1, arms).tolist()
    )
    routes = []
    for origin in range(arms):
        so_far = [inbound_id[origin], entry_id[origin], onward_id[origin]]
        for count in range(1, arms):
            goal = (origin + count) % arms
            way = (*so_far, exit_id[goal], outbound_id[goal])
            routes.append(Route(way, 0, 0.11 / (arms - 1), by_kerb=count == 1))
            so_far += [past_id[goal], onward_id[goal]]
    island_m = ring_m - width_m / 2 - APRON_M
    return Network(
        lanes=lanes,
        routes=routes,
        roads=roads,
        lane_width_m=width_m,
        speed_limit_mps=rng.uniform(9, 13.5),
        island=Path(island_m + 0j, np.pi / 2, (arc(island_m, 2 * np.pi),)),
    )


LAYOUTS: dict[str, Callable[[np.random.Generator], Network]] = {
    "curve": curve,
    "t-junction": functools.partial(junction, arms=3),
    "crossroads": functools.partial(junction, arms=4),
    "roundabout": roundabout,
}


def _lane_width_m(rng: np.random.Generator) -> float:
    return rng.uniform(3.5, 4.0)


def _lane_offset_m(width_m: float, lane: int = 0) -> float:
    """Returns the distance from the road's centre to a lane's, counting lanes outwards."""
    return MEDIAN_M / 2 + (lane + 0.5) * width_m


def _angles_to_next_rad(bearings_rad: np.ndarray) -> np.ndarray:
    return np.diff(bearings_rad, append=bearings_rad[0] + 2 * np.pi)


def _arms(
    rng: np.random.Generator, bearings_rad: np.ndarray, mouth_m: float, offset_m: float
) -> tuple[list[Path], list[Path]]:
    """Returns gently bent roads that leave the origin, and their lanes: all in, then all out."""
    roads = []
    for bearing_rad in bearings_rad:
        bend = arc(rng.uniform(45, 90), rng.uniform(-0.55, 0.55))
        pieces = straight(rng.uniform(20, 40)), bend, straight(rng.uniform(35, 50))
        roads.append(Path(mouth_m * np.exp(1j * bearing_rad), bearing_rad, pieces))
    ways = [*(road.reversed() for road in roads), *roads]
    return roads, [way.offset(-offset_m) for way in ways]
