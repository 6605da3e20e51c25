"""Walks a map's lanes: which one an agent is on, and where it can go from there."""

import collections
import heapq
import weakref
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Float

from input_pipeline.geometry import along, arc_lengths, as_complex
from input_pipeline.road_map import Lanes

_SPACING_M = 1.0
_ON_LANE_M = 2.5
_NEAR_LANE_M = 10.0
_LEAST_ALIGNMENT = 0.5  # The cosine of the angle between the agent and the lane.

_graphs: "weakref.WeakKeyDictionary[Lanes, LaneGraph]" = weakref.WeakKeyDictionary()


class LaneGraph:
    """Centrelines as evenly spaced points, each x + iy, with an index of where they lie."""

    def __init__(self, lanes: Lanes):
        self.lines = [evenly_spaced(as_complex(line), _SPACING_M) for line in lanes.centrelines]
        self.successors: list[list[int]] = [[] for _ in self.lines]
        for lane, successor in lanes.successors.tolist():
            self.successors[lane].append(successor)
        counts = np.array([len(line) for line in self.lines])
        self.starts = counts.cumsum() - counts
        self.owners = np.arange(len(counts)).repeat(counts)
        self.points_m = np.concatenate(self.lines)
        self.directions = np.concatenate([_directions(line) for line in self.lines])
        self._tree = scipy.spatial.KDTree(self.points_m[:, None].view(np.float64))

    @classmethod
    def of(cls, lanes: Lanes) -> "LaneGraph":
        if lanes not in _graphs:
            _graphs[lanes] = cls(lanes)
        return _graphs[lanes]

    def points_near(self, xy_m: Float[np.ndarray, "2"], radius_m: float) -> np.ndarray:
        """Returns places in `points_m`, nearest first."""
        places = np.array(self._tree.query_ball_point(xy_m, radius_m, return_sorted=True), int)
        apart_m = abs(self.points_m[places] - complex(*xy_m))
        return places[apart_m.round(6).argsort(kind="stable")]

    def entries(self, xy_m: Float[np.ndarray, "2"], heading_rad: float) -> list[tuple[int, int]]:
        """Returns (lane, point) of the lanes under an agent that run its way, nearest first.

        An agent on no such lane gets the nearest one, if any is near.
        """
        places = self.points_near(xy_m, _NEAR_LANE_M)
        alignment = (self.directions[places] * np.exp(-1j * heading_rad)).real
        places = places[alignment > _LEAST_ALIGNMENT]
        is_under = abs(self.points_m[places] - complex(*xy_m)) <= _ON_LANE_M
        places = places[: max(int(is_under.sum()), 1)]
        nearest: dict[int, int] = {}
        for lane, place in zip(self.owners[places].tolist(), places.tolist(), strict=True):
            nearest.setdefault(lane, place - int(self.starts[lane]))
        # A lane that follows another of them is reached through that one.
        later = {successor for lane in nearest for successor in self.successors[lane]}
        first = [entry for entry in nearest.items() if entry[0] not in later]
        return first or list(nearest.items())

    def routes(
        self, xy_m: Float[np.ndarray, "2"], heading_rad: float, length_m: float
    ) -> Iterator[np.ndarray]:
        """Yields each way on from an agent, as points x + iy, until `length_m` or a dead end."""
        waiting: collections.deque[tuple[tuple[int, ...], np.ndarray]] = collections.deque(
            ((lane,), self._from(lane, point)) for lane, point in self.entries(xy_m, heading_rad)
        )
        while waiting:
            lanes, route_m = waiting.popleft()
            onward = [lane for lane in self.successors[lanes[-1]] if lane not in lanes]
            if not onward or abs(np.diff(route_m)).sum() >= length_m:
                yield route_m
            else:
                first, *others = (
                    ((*lanes, lane), np.concatenate([route_m, self.lines[lane]])) for lane in onward
                )
                # Finishing each route first bounds the work, and early forks still come early.
                waiting.appendleft(first)
                waiting.extend(others)

    def reachable(
        self, xy_m: Float[np.ndarray, "2"], heading_rad: float, length_m: float
    ) -> list[np.ndarray]:
        """Returns the stretches of lane within `length_m` of driving."""
        waiting = sorted((0, lane, point) for lane, point in self.entries(xy_m, heading_rad))
        lines_m: dict[int, np.ndarray] = {}
        while waiting:
            driven, lane, point = heapq.heappop(waiting)
            if lane not in lines_m and (left := int(length_m / _SPACING_M) - driven) > 1:
                line_m = self._from(lane, point)[:left]
                lines_m[lane] = line_m
                for successor in self.successors[lane]:
                    heapq.heappush(waiting, (driven + len(line_m) - 1, successor, 0))
        return list(lines_m.values())

    def _from(self, lane: int, point: int) -> np.ndarray:
        """Keeps two points at least, so that the rest of a lane always has a direction."""
        return self.lines[lane][min(point, len(self.lines[lane]) - 2) :]


def evenly_spaced(line_m: np.ndarray, spacing_m: float) -> np.ndarray:
    length_m = arc_lengths(line_m)[-1]
    return along(line_m, np.linspace(0, length_m, int(length_m / spacing_m + 0.501) + 2))


def _directions(line_m: np.ndarray) -> np.ndarray:
    steps_m = np.gradient(line_m)
    return steps_m / np.maximum(abs(steps_m), 1e-9)
