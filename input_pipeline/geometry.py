"""Planar geometry: rigid motions, and ragged sets of lines and polygons in flat arrays."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from numpy.typing import ArrayLike

from input_pipeline.errors import InputError

_UNIT_CORNERS = np.array([[0.5, 0.5, -0.5, -0.5], [0.5j, -0.5j, -0.5j, 0.5j]])


def wrap_angle(angle_rad: np.ndarray) -> np.ndarray:
    """Returns the same directions as angles in [-pi, pi)."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def rigid_motion(turn_rad: float, shift_m: ArrayLike) -> Float[np.ndarray, "3 3"]:
    """Returns the matrix that turns points about the origin, then shifts them."""
    cos, sin = math.cos(turn_rad), math.sin(turn_rad)
    x, y = np.asarray(shift_m)
    return np.array([[cos, -sin, x], [sin, cos, y], [0.0, 0.0, 1.0]])


def transform(
    matrix: Float[np.ndarray, "3 3"], xy: Float[np.ndarray, "*points 2"]
) -> Float[np.ndarray, "*points 2"]:
    return xy @ matrix[:2, :2].T + matrix[:2, 2]


def as_complex(xy: Float[np.ndarray, "*points 2"]) -> Complex[np.ndarray, "*points"]:
    return np.ascontiguousarray(xy, np.float64).view(np.complex128)[..., 0]


def as_pairs(points: Complex[np.ndarray, "*points"]) -> Float[np.ndarray, "*points 2"]:
    return np.ascontiguousarray(points, np.complex128)[..., None].view(np.float64)


def arc_lengths(line_m: Complex[np.ndarray, "points"]) -> Float[np.ndarray, "points"]:
    return np.concatenate([[0], abs(np.diff(line_m)).cumsum()])


def along(
    line_m: Complex[np.ndarray, "points"], distances_m: Float[np.ndarray, "*distances"]
) -> Complex[np.ndarray, "*distances"]:
    """Returns the points at these distances along a line of x + iy, stopping at its end."""
    return np.interp(distances_m, arc_lengths(line_m), line_m)


def box_corners(
    xy_m: Float[np.ndarray, "boxes 2"],
    heading_rad: Float[np.ndarray, "boxes"],
    size_m: Float[np.ndarray, "boxes 2"],
) -> Float[np.ndarray, "boxes 4 2"]:
    """Returns the corners of boxes given by centre, heading, and length and width."""
    offsets_m = size_m @ _UNIT_CORNERS * np.exp(1j * heading_rad)[:, None]
    return xy_m[:, None] + offsets_m.view(np.float64).reshape(-1, 4, 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Polylines:
    """Lines of any lengths: line `i` is `xy_m[offsets[i]:offsets[i + 1]]`."""

    xy_m: Float[np.ndarray, "points 2"]
    offsets: Int[np.ndarray, "lines+1"]

    @classmethod
    def of(cls, lines: Iterable[ArrayLike]) -> Self:
        """Takes each line as a sequence of (x, y) points."""
        arrays = [np.asarray(line, np.float64).reshape(-1, 2) for line in lines]
        offsets = np.cumsum([0, *map(len, arrays)], dtype=np.int64)
        return cls(np.concatenate([np.empty((0, 2)), *arrays]), offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, line: int) -> Float[np.ndarray, "points 2"]:
        line = range(len(self))[line]
        return self.xy_m[self.offsets[line] : self.offsets[line + 1]]

    def __iter__(self) -> Iterator[Float[np.ndarray, "points 2"]]:
        return (self.xy_m[start:end] for start, end in itertools.pairwise(self.offsets))

    @property
    def segments_m(self) -> Float[np.ndarray, "segments 2 2"]:
        """The start and end of every straight piece of every line."""
        starts = np.setdiff1d(np.arange(len(self.xy_m)), self.offsets[1:] - 1, assume_unique=True)
        return np.stack([self.xy_m[starts], self.xy_m[starts + 1]], axis=1)

    def transformed(self, matrix: Float[np.ndarray, "3 3"]) -> Self:
        """Returns a copy that a 3 x 3 homogeneous matrix has moved."""
        return dataclasses.replace(self, xy_m=transform(matrix, self.xy_m))


@dataclasses.dataclass(frozen=True, eq=False)
class Polygons:
    """Polygons as open rings, each outline followed by its holes. Polygons may overlap."""

    rings: Polylines
    is_hole: Bool[np.ndarray, "rings"]

    @classmethod
    def of(cls, polygons: Iterable[Sequence[ArrayLike]]) -> Self:
        """Takes each polygon as an outline or `[outline, *holes]`, and drops degenerate rings."""
        rings, is_hole = [], []
        for polygon in polygons:
            arrays = [np.asarray(ring) for ring in polygon]
            if not arrays or arrays[0].ndim == 0:
                raise InputError("Polygons.of takes a list of polygons, each a list of (x, y).")
            if arrays[0].shape == (2,):
                arrays = [np.stack(arrays)]
            if len(arrays[0]) >= 3:
                kept = [ring for ring in arrays if len(ring) >= 3]
                rings += kept
                is_hole += [False] + [True] * (len(kept) - 1)
        return cls(Polylines.of(rings), np.array(is_hole, bool))

    def __len__(self) -> int:
        return int(np.count_nonzero(~self.is_hole))

    @functools.cached_property
    def ring_slices(self) -> list[list[slice]]:
        """For each polygon, where its outline and its holes lie in `rings.xy_m`."""
        polygons: list[list[slice]] = []
        spans = itertools.pairwise(self.rings.offsets.tolist())
        for (start, end), is_hole in zip(spans, self.is_hole, strict=True):
            if not is_hole:
                polygons.append([])
            polygons[-1].append(slice(start, end))
        return polygons

    @functools.cached_property
    def ring_bounds_m(self) -> tuple[Float[np.ndarray, "rings 2"], Float[np.ndarray, "rings 2"]]:
        xy_m, starts = self.rings.xy_m, self.rings.offsets[:-1]
        return np.minimum.reduceat(xy_m, starts), np.maximum.reduceat(xy_m, starts)

    @property
    def bounds_m(self) -> tuple[Float[np.ndarray, "2"], Float[np.ndarray, "2"]]:
        """The lowest and the highest corner of the box around all the polygons."""
        low_m, high_m = self.ring_bounds_m
        return low_m.min(axis=0), high_m.max(axis=0)

    def transformed(self, matrix: Float[np.ndarray, "3 3"]) -> Self:
        """Returns a copy that a 3 x 3 homogeneous matrix has moved."""
        return dataclasses.replace(self, rings=self.rings.transformed(matrix))

    def near(self, low_m: Float[np.ndarray, "2"], high_m: Float[np.ndarray, "2"]) -> "Polygons":
        """Returns fewer, simpler polygons that cover just the same points inside the box."""
        ring_low_m, ring_high_m = self.ring_bounds_m
        touching = ((ring_low_m <= high_m) & (ring_high_m >= low_m)).all(axis=1)
        polygons: list[list[np.ndarray]] = []
        for ring in np.flatnonzero(touching).tolist():
            if not self.is_hole[ring]:
                polygons.append([])
            if polygons:
                polygons[-1].append(_skip_detours(self.rings[ring], low_m, high_m))
        return Polygons.of(polygons)


def _skip_detours(ring: np.ndarray, low_m: np.ndarray, high_m: np.ndarray) -> np.ndarray:
    """Replaces each stretch of a ring beyond one side of the box by its chord.

    Unlike clipping, this moves no edge that enters the box, so it draws the very same pixels.
    """
    for axis in (0, 1):
        for sign, limit_m in ((-1, low_m[axis]), (1, high_m[axis])):
            beyond = sign * (ring[:, axis] - limit_m) > 0
            if beyond.any():
                keep = np.ones(len(ring), bool)
                keep[1:-1] = ~(beyond[:-2] & beyond[1:-1] & beyond[2:])
                ring = ring[keep]
    return ring
