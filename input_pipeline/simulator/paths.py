"""Paths of straights and circular arcs, as roads are surveyed.

Points are complex numbers, x + iy, so that turning is multiplying. Left is positive, for
curvature and for sideways offsets alike.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Self

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from input_pipeline.geometry import wrap_angle

ARC_STEP_RAD = math.radians(5)

Piece = tuple[float, float]  # Length in metres, curvature per metre.


def straight(length_m: float) -> Piece:
    return length_m, 0.0


def arc(radius_m: float, turn_rad: float) -> Piece:
    return radius_m * abs(turn_rad), math.copysign(1 / radius_m, turn_rad)


def to_xy(point_m: Complex[np.ndarray, "*points"]) -> Float[np.ndarray, "*points 2"]:
    return np.stack([point_m.real, point_m.imag], axis=-1)


def _chord_m(heading_rad: np.ndarray, length_m: np.ndarray, turn_rad: np.ndarray) -> np.ndarray:
    # sinc covers straights too, where the usual formula divides by a curvature of zero.
    return length_m * np.sinc(turn_rad / (2 * np.pi)) * np.exp(1j * (heading_rad + turn_rad / 2))


@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """A starting pose, and pieces that each carry on where the last one ends."""

    start_m: complex
    heading_rad: float
    pieces: tuple[Piece, ...]

    @classmethod
    def joined(cls, paths: Iterable[Self]) -> Self:
        """Returns one path for several that follow on from each other."""
        first, *rest = paths
        pieces = first.pieces + tuple(piece for path in rest for piece in path.pieces)
        return cls(first.start_m, first.heading_rad, pieces)

    @functools.cached_property
    def _knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Distance, point and heading wherever a piece starts or ends; each piece's curvature."""
        length_m, curvature = np.array(self.pieces).T
        turn_rad = length_m * curvature
        heading_rad = np.cumsum([self.heading_rad, *turn_rad])
        point_m = np.cumsum([self.start_m, *_chord_m(heading_rad[:-1], length_m, turn_rad)])
        return np.cumsum([0, *length_m]), point_m, heading_rad, curvature

    @property
    def length_m(self) -> float:
        return sum(length_m for length_m, _ in self.pieces)

    def _piece_at(self, along_m: ArrayLike) -> np.ndarray:
        return np.searchsorted(self._knots[0][1:-1], np.asarray(along_m), side="right")

    def curvature(self, along_m: ArrayLike) -> np.ndarray:
        return self._knots[3][self._piece_at(along_m)]

    def at(self, along_m: ArrayLike, left_m: ArrayLike = 0.0) -> np.ndarray:
        """Returns points on or beside the path. Its first and last pieces run on for ever."""
        piece = self._piece_at(along_m)
        start_m, point_m, heading_rad, curvature = (values[piece] for values in self._knots)
        run_m = along_m - start_m
        turn_rad = run_m * curvature
        aside_m = 1j * np.exp(1j * (heading_rad + turn_rad)) * left_m
        return point_m + _chord_m(heading_rad, run_m, turn_rad) + aside_m

    def offset(self, left_m: float) -> "Path":
        """Returns the parallel path. It must not pass the centre of any arc."""
        start_m = self.start_m + 1j * left_m * np.exp(1j * self.heading_rad)
        pieces = ((m * (1 - k * left_m), k / (1 - k * left_m)) for m, k in self.pieces)
        return Path(start_m, self.heading_rad, tuple(pieces))

    def reversed(self) -> "Path":
        _, point_m, heading_rad, _ = self._knots
        pieces = tuple((length_m, -curvature) for length_m, curvature in self.pieces[::-1])
        return Path(point_m[-1], heading_rad[-1] + np.pi, pieces)

    def arc_to(self, other: "Path") -> "Path":
        """Returns the arc from this path's end to `other`'s start, which must mirror each other."""
        _, point_m, heading_rad, _ = self._knots
        turn_rad = wrap_angle(other.heading_rad - heading_rad[-1])
        length_m = abs(other.start_m - point_m[-1]) / np.sinc(turn_rad / (2 * np.pi))
        return Path(point_m[-1], heading_rad[-1], ((length_m, turn_rad / length_m),))

    def polyline(self) -> Float[np.ndarray, "points 2"]:
        """Returns as few points as draw the path smoothly."""
        along_m = [0.0]
        for length_m, curvature in self.pieces:
            steps = max(1, math.ceil(abs(length_m * curvature) / ARC_STEP_RAD))
            along_m += [along_m[-1] + length_m * (step + 1) / steps for step in range(steps)]
        return to_xy(self.at(along_m))
