"""Lane graphs, centrelines and outlines from what the sources give."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from input_pipeline.geometry import Polygons, Polylines, as_complex
from input_pipeline.road_map import Lanes

Line = Float[np.ndarray, "points 2"]


def link_lanes(centrelines: Mapping[str, Line], links: Iterable[tuple[str, str]]) -> Lanes:
    """Builds the graph from (lane, next lane) ids, dropping links that leave the map."""
    centrelines = {name: line for name, line in centrelines.items() if len(line) >= 2}
    places = {name: place for place, name in enumerate(centrelines)}
    pairs = {(places[a], places[b]) for a, b in links if a in places and b in places}
    successors = np.array(sorted(pairs), np.int32).reshape(-1, 2)
    return Lanes(tuple(centrelines), Polylines.of(centrelines.values()), successors)


def polygons_of(outlines: Iterable[Line]) -> Polygons:
    """Takes rings, closed or open, as polygons without holes."""
    return Polygons.of(
        [ring[:-1] if len(ring) and (ring[0] == ring[-1]).all() else ring] for ring in outlines
    )


def outline_between(left_m: Line, right_m: Line) -> Line:
    return np.concatenate([left_m, right_m[::-1]])


def midline(left_m: Line, right_m: Line) -> Line:
    """Returns the mean of two boundaries, after spacing as many points evenly along each."""
    shares = np.linspace(0, 1, max(len(left_m), len(right_m)))
    middle_m = (_along(left_m, shares) + _along(right_m, shares)) / 2
    return np.stack([middle_m.real, middle_m.imag], axis=-1)


def _along(line_m: Line, shares: np.ndarray) -> np.ndarray:
    points_m = as_complex(line_m)
    lengths_m = np.concatenate([[0], abs(np.diff(points_m)).cumsum()])
    return np.interp(shares * lengths_m[-1], lengths_m, points_m)
