"""Draws a network as a `RoadMap`."""

import itertools

import numpy as np

from input_pipeline.geometry import Polygons, Polylines
from input_pipeline.road_map import Lanes, RoadMap
from input_pipeline.simulator.layouts import MEDIAN_M, SHOULDER_M, Network
from input_pipeline.simulator.paths import Path, to_xy

WALKWAY_M = 2.5
CROSSING_M = 3.0
CROSSING_SETBACK_M = 6.5  # Leaves room for one waiting car between crossing and junction.


def draw(network: Network) -> RoadMap:
    kerbs = [kerb.polyline() for kerb in network.kerbs]
    backs = [kerb.offset(-WALKWAY_M).polyline()[::-1] for kerb in network.kerbs]
    holes = [network.island.polyline()[:-1]] if network.island else []
    lane_dividers = [
        road.offset(side * (MEDIAN_M / 2 + lane * network.lane_width_m)).polyline()
        for road in network.roads
        for side in (-1, 1)
        for lane in range(1, network.lanes_each_way)
    ]
    links = {link for route in network.routes for link in itertools.pairwise(route.lanes)}
    return RoadMap(
        drivable_area=Polygons.of([[np.concatenate(kerbs), *holes]]),
        walkways=Polygons.of([np.concatenate(edges)] for edges in zip(kerbs, backs, strict=True)),
        crossings=Polygons.of([_crossing(network, road)] for road in network.roads),
        road_dividers=Polylines.of(road.polyline() for road in network.roads),
        lane_dividers=Polylines.of(lane_dividers) if lane_dividers else None,
        lanes=Lanes(
            ids=tuple(f"lane-{lane}" for lane in range(len(network.lanes))),
            centrelines=Polylines.of(lane.polyline() for lane in network.lanes),
            successors=np.array(sorted(links), np.int32).reshape(-1, 2),
        ),
    )


def _crossing(network: Network, road: Path) -> np.ndarray:
    half_width_m = MEDIAN_M / 2 + network.lanes_each_way * network.lane_width_m + SHOULDER_M
    along_m = CROSSING_SETBACK_M + CROSSING_M * np.array([0, 1, 1, 0])
    return to_xy(road.at(along_m, half_width_m * np.array([-1, -1, 1, 1])))
