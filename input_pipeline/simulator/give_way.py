"""Who may enter a junction or a roundabout, and when.

A vehicle stops at its give-way line unless it has been admitted. Admission is final, and is
refused while an admitted vehicle is in the way, so paths never cross at the same time. Among
those still waiting, the one of highest priority gives way to none, so there is no deadlock; and
priority grows with waiting, so a minor road gets its turn.
"""

import numpy as np

from input_pipeline.simulator.fleet import Fleet
from input_pipeline.simulator.layouts import Network

CLEARANCE_M = 3.8  # Routes that come closer conflict. Opposing lanes are a little further apart.
MERGE_LEAD_M = 14.0  # The least head start with which to merge in front of another vehicle.
CREEP_MPS = 3.5  # Arrival times take a slower vehicle to be pulling away at this speed.
PATIENCE_S = 4.0  # Waiting this long is worth one level of priority.


class GiveWay:
    """Admits vehicles to the junction. Arrays of pairs are indexed [newcomer, other]."""

    def __init__(self, network: Network, fleet: Fleet) -> None:
        routes = [network.routes[route] for route in fleet.route]
        origin = np.array([route.lanes[0] for route in routes])
        pairs = np.ix_(fleet.route, fleet.route)
        self.fleet = fleet
        self.line_m = np.array([network.lanes[lane].length_m for lane in origin])
        self.admitted = np.array([len(route.lanes) == 1 for route in routes])
        self.priority = np.array([route.priority for route in routes], float)
        self.same_origin = origin[:, None] == origin
        self.queued_behind = self.same_origin & (fleet.start_m[:, None] < fleet.start_m)
        self.own_m, self.meet_m, self.clear_m, self.merges = (
            table[pairs] for table in _conflicts(network)
        )

    def update(self, along_m: np.ndarray, speed_mps: np.ndarray, step_s: float) -> None:
        fleet = self.fleet
        next_up = ~self.admitted & ~(self.queued_behind & ~self.admitted).any(axis=1)
        self.priority += (next_up & (speed_mps < 1)) * step_s / PATIENCE_S
        # Decide just before having to brake, so that a clear junction is taken at speed.
        deciding_m = speed_mps**2 / (2 * fleet.brake_mps2) + speed_mps + 3
        nose_m, tail_m = along_m + fleet.length_m / 2, along_m - fleet.length_m / 2
        pace_mps = np.maximum(speed_mps, CREEP_MPS)
        for me in np.flatnonzero(next_up & (self.line_m - nose_m < deciding_m)).tolist():
            mine_m, theirs_m = self.own_m[me] - tail_m[me], self.meet_m[me] - nose_m
            too_soon = theirs_m / pace_mps < mine_m / pace_mps[me] + fleet.margin_s[me]
            # Car following keeps merging vehicles apart; nothing does so for those that cross.
            in_the_way = ~self.merges[me] | too_soon | (theirs_m < mine_m + MERGE_LEAD_M)
            goes_first = next_up & (self.priority > self.priority[me]) & too_soon
            blocks = np.where(self.admitted, in_the_way, goes_first) & (tail_m < self.clear_m[me])
            self.admitted[me] = not (blocks.any() or self._cuts_in(me, along_m, speed_mps))

    def _cuts_in(self, me: int, along_m: np.ndarray, speed_mps: np.ndarray) -> bool:
        """Whether `me` would draw level with a vehicle admitted to join its route further on."""
        theirs_m = self.own_m[:, me] - along_m
        lead_m = theirs_m - (self.meet_m[:, me] - along_m[me])
        stopping_m = speed_mps**2 / (2 * self.fleet.brake_mps2)
        overrun_m = np.maximum(np.sign(lead_m) * (stopping_m - stopping_m[me]), 0)
        joining = self.admitted & self.merges[:, me] & (theirs_m > 0)
        return bool((joining & (abs(lead_m) < MERGE_LEAD_M + overrun_m)).any())


def _conflicts(network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Finds where each route's (row's) way into the junction meets each other route (column).

    Returns:
        How far along the row's route they meet; how far along the column's; where the column's
        is clear again, or minus infinity if they never meet; and whether they merge.
    """
    shape = (len(network.routes),) * 2
    own_m, meet_m, clear_m = np.zeros(shape), np.zeros(shape), np.full(shape, -np.inf)
    merges = np.zeros(shape, bool)
    starts_m = network.lane_starts_m
    inside = {}
    for index, route in enumerate(network.routes):
        if len(route.lanes) > 1:
            along_m = np.arange(starts_m[index, route.lanes[1]], starts_m[index, route.lanes[-1]])
            inside[index] = route.lanes, along_m, network.route_paths[index].at(along_m)
    for row, (lanes, row_m, row_point_m) in inside.items():
        entering = row_m < starts_m[row, lanes[2]]
        for column, (other_lanes, column_m, column_point_m) in inside.items():
            pair = row, column
            if lanes[0] == other_lanes[0]:
                continue
            if lanes[2] in other_lanes:
                own_m[pair], meet_m[pair] = starts_m[pair, lanes[2]]
                clear_m[pair], merges[pair] = meet_m[pair] - CLEARANCE_M, True
                continue
            near = abs(row_point_m[entering, None] - column_point_m) < CLEARANCE_M
            mine, theirs = np.nonzero(near)
            if len(mine):
                own_m[pair] = row_m[mine.max()]
                meet_m[pair], clear_m[pair] = column_m[theirs.min()], column_m[theirs.max()]
    return own_m, meet_m, clear_m, merges
