"""Who is on the road: vehicle classes, driving styles, routes and starting places."""

import dataclasses
from typing import NamedTuple

import numpy as np

from input_pipeline.scene import AgentClass
from input_pipeline.simulator.layouts import Network

MIN_HEADWAY_S = 2.5
RUN_UP_M = 60.0  # Nobody starts closer to a junction, so everybody can stop for it.


class Build(NamedTuple):
    share: float
    length_m: float
    width_m: float
    pace: float  # Multiplies the desired speed.
    accel_mps2: float
    brake_mps2: float  # In comfort, as is cornering.
    corner_mps2: float
    wander_m: float  # The furthest it strays from the lane's centre.


class Style(NamedTuple):
    share: float
    pace: float
    vigour: float  # Multiplies acceleration, braking and cornering.
    headway_s: float
    margin_s: float  # The least lead over priority traffic with which it pulls out.


BUILDS = {
    AgentClass.CAR: Build(0.72, 4.5, 1.85, 1.0, 1.8, 2.0, 2.4, 0.35),
    AgentClass.TRUCK: Build(0.11, 7.5, 2.35, 0.88, 1.1, 1.6, 1.7, 0.12),
    AgentClass.BUS: Build(0.07, 10.5, 2.45, 0.85, 1.0, 1.4, 1.5, 0.08),
    AgentClass.MOTORCYCLE: Build(0.10, 2.1, 0.8, 1.08, 2.5, 2.3, 2.8, 0.7),
}
STYLES = {
    "calm": Style(0.25, 0.85, 0.8, 1.9, 2.5),
    "normal": Style(0.5, 1.0, 1.0, 1.4, 1.8),
    "aggressive": Style(0.25, 1.15, 1.25, 1.0, 1.0),
}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fleet:
    """One value per vehicle in each array; see `Build` and `Style`.

    Attributes:
        route: A place in `Network.routes`.
        start_m: Where its centre starts along the route. Below zero, it is yet to reach the map.
    """

    classes: np.ndarray
    route: np.ndarray
    start_m: np.ndarray
    length_m: np.ndarray
    width_m: np.ndarray
    wander_m: np.ndarray
    desired_mps: np.ndarray
    accel_mps2: np.ndarray
    brake_mps2: np.ndarray
    corner_mps2: np.ndarray
    headway_s: np.ndarray
    margin_s: np.ndarray

    def __len__(self) -> int:
        return len(self.route)


def populate(rng: np.random.Generator, network: Network, duration_s: float) -> Fleet:
    """Draws enough vehicles to keep traffic arriving for `duration_s`."""
    route, start_m = _arrivals(rng, network, duration_s)
    count = len(route)
    builds, styles = np.array(list(BUILDS.values())), np.array(list(STYLES.values()))
    kind = rng.choice(len(builds), count, p=builds[:, 0])
    build = Build(*builds[kind].T)
    style = Style(*rng.choice(styles, count, p=styles[:, 0]).T)
    limit_mps = network.speed_limit_mps
    return Fleet(
        classes=np.array(list(BUILDS))[kind],
        route=route,
        start_m=start_m,
        length_m=build.length_m * rng.uniform(0.9, 1.08, count),
        width_m=build.width_m * rng.uniform(0.95, 1.03, count),
        wander_m=np.asarray(build.wander_m),
        desired_mps=limit_mps * build.pace * style.pace * rng.uniform(0.95, 1.05, count),
        accel_mps2=np.multiply(build.accel_mps2, style.vigour),
        brake_mps2=np.multiply(build.brake_mps2, style.vigour),
        corner_mps2=np.multiply(build.corner_mps2, style.vigour),
        headway_s=np.asarray(style.headway_s),
        margin_s=np.asarray(style.margin_s),
    )


def _arrivals(
    rng: np.random.Generator, network: Network, duration_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Lines vehicles up behind each way in, at shifted exponential headways."""
    origin = np.array([route.lanes[0] for route in network.routes])
    flow_hz = rng.uniform(0.7, 1.15) * np.array([route.flow_hz for route in network.routes])
    speed_mps = network.speed_limit_mps
    routes, starts_m = [], []
    for lane in np.unique(origin):
        choices = np.flatnonzero(origin == lane)
        lane_hz = flow_hz[choices].sum()
        start_m = network.lanes[lane].length_m - RUN_UP_M - speed_mps * rng.uniform(0, 1 / lane_hz)
        while start_m > -speed_mps * duration_s:
            routes.append(rng.choice(choices, p=flow_hz[choices] / lane_hz))
            starts_m.append(start_m)
            start_m -= speed_mps * (MIN_HEADWAY_S + rng.exponential(1 / lane_hz - MIN_HEADWAY_S))
    return np.array(routes), np.array(starts_m)
