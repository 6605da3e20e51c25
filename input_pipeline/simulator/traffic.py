"""Drives a fleet along its routes: car following, cornering and stopping to give way."""

import numpy as np
from jaxtyping import Float

from input_pipeline.simulator.fleet import Fleet
from input_pipeline.simulator.give_way import GiveWay
from input_pipeline.simulator.layouts import Network

STEP_S = 0.25
RESPONSE_S = 0.6  # How quickly a driver closes in on the speed that the road ahead allows.
STANDSTILL_GAP_M = 2.0
MAX_BRAKE_MPS2 = 6.0
FORK_M = 12.0  # How far past a fork a vehicle still obstructs the other branch.


def drive(
    network: Network, fleet: Fleet, time_s: Float[np.ndarray, "frames"]
) -> Float[np.ndarray, "vehicles frames"]:
    """Returns how far along its route each vehicle is at the given multiples of `STEP_S`."""
    give_way = GiveWay(network, fleet)
    following = _Following(network, fleet, give_way)
    cornering = _Cornering(network, fleet)
    stop_m = give_way.line_m - fleet.length_m / 2 - 0.5
    along_m = fleet.start_m
    speed_mps = np.minimum(0.8 * fleet.desired_mps, cornering.limit_mps(along_m))
    steps = np.rint(time_s / STEP_S).astype(int)
    history_m = [along_m]
    for _ in range(steps.max()):
        give_way.update(along_m, speed_mps, STEP_S)
        soon_m = along_m + speed_mps * RESPONSE_S
        room_m = np.where(give_way.admitted, np.inf, np.maximum(stop_m - soon_m, 0))
        limit_mps = np.minimum(cornering.limit_mps(soon_m), np.sqrt(2 * fleet.brake_mps2 * room_m))
        accel_mps2 = np.minimum(
            following.accel_mps2(along_m, speed_mps), (limit_mps - speed_mps) / RESPONSE_S
        )
        next_mps = np.maximum(speed_mps + np.maximum(accel_mps2, -MAX_BRAKE_MPS2) * STEP_S, 0)
        along_m = along_m + (speed_mps + next_mps) / 2 * STEP_S
        speed_mps = next_mps
        history_m.append(along_m)
    return np.array(history_m)[steps].T


class _Following:
    """The intelligent driver model (Treiber, Hennecke and Helbing, 2000) on a lane graph.

    Two vehicles are compared by their distance to each lane that both will use, so they fall
    into line before they merge.
    """

    def __init__(self, network: Network, fleet: Fleet, give_way: GiveWay) -> None:
        starts_m = network.lane_starts_m[fleet.route]
        uses = ~np.isnan(starts_m)
        others = ~np.eye(len(fleet), dtype=bool)
        back, front, lane = np.nonzero(uses[:, None] & uses & others[..., None])
        lane_m = np.array([path.length_m for path in network.lanes], float)[lane]
        # Last lanes run on, so that no follower speeds up as its leader leaves the map.
        lane_m[np.isin(lane, [route.lanes[-1] for route in network.routes])] = np.inf
        self.fleet, self.give_way, self.back, self.front = fleet, give_way, back, front
        self.shift_m = starts_m[back, lane] - starts_m[front, lane]
        self.gone_m = starts_m[front, lane] + lane_m + FORK_M + fleet.length_m[front] / 2
        self.bodies_m = (fleet.length_m[back] + fleet.length_m[front]) / 2
        self.queueing = starts_m[back, lane] == 0

    def accel_mps2(self, along_m: np.ndarray, speed_mps: np.ndarray) -> np.ndarray:
        fleet, back, front, admitted = self.fleet, self.back, self.front, self.give_way.admitted
        lead_m = along_m[front] + self.shift_m - along_m[back]
        follows = (lead_m > 0) & (along_m[front] < self.gone_m)
        follows &= self.queueing | (admitted[back] & admitted[front])
        back, front = back[follows], front[follows]
        gap_m = np.maximum((lead_m - self.bodies_m)[follows], 0.1)
        closing_mps = speed_mps[back] - speed_mps[front]
        braking_s = closing_mps / (2 * np.sqrt(fleet.accel_mps2 * fleet.brake_mps2)[back])
        time_gap_s = np.maximum(fleet.headway_s[back] + braking_s, 0)
        crowding = np.zeros(len(fleet))
        np.maximum.at(crowding, back, (STANDSTILL_GAP_M + speed_mps[back] * time_gap_s) / gap_m)
        return fleet.accel_mps2 * (1 - (speed_mps / fleet.desired_mps) ** 4 - crowding**2)


class _Cornering:
    """The fastest each vehicle may go, metre by metre, to take all bends ahead in comfort."""

    def __init__(self, network: Network, fleet: Fleet) -> None:
        grid_m = np.arange(max(path.length_m for path in network.route_paths))
        curvature = np.abs([path.curvature(grid_m) for path in network.route_paths])[fleet.route]
        bend_m2ps2 = fleet.corner_mps2[:, None] / np.maximum(curvature, 1e-4)
        # v(s)^2 is the least, over all s' >= s, of bend(s') + 2 b (s' - s).
        braking_m2ps2 = 2 * fleet.brake_mps2[:, None] * grid_m
        least_m2ps2 = np.minimum.accumulate((bend_m2ps2 + braking_m2ps2)[:, ::-1], axis=1)[:, ::-1]
        self.table_mps = np.sqrt(least_m2ps2 - braking_m2ps2)

    def limit_mps(self, along_m: np.ndarray) -> np.ndarray:
        vehicles, metres = self.table_mps.shape
        metre = np.minimum(np.maximum(along_m, 0), metres - 1).astype(int)
        return self.table_mps[np.arange(vehicles), metre]
