"""`Region`: where each target will be at each step, with a stated probability."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from input_pipeline.errors import InputError
from mfjax.data.ellipses import squared_distances, union_area_m2
from mfjax.data.mixture import Mixture

LEVEL = 0.9  # That of plots and metrics.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    """What `SceneForecast.region` returns: a union of ellipses for each target and step.

    Attributes:
        level: The share of true positions that it is calibrated to hold.
        centre_m: The centre c of each mode's ellipse, in the world frame.
        shape_m2: Its matrix S: it holds the points x with (x - c)' S^-1 (x - c) <= 1. It is 0 for
            a mode that is too improbable to have an ellipse, and where the region is not bounded.
        is_bounded: False where the calibration had too little data for the level or the step. The
            region is then the whole plane.
    """

    level: float
    centre_m: Float[np.ndarray, "targets steps modes 2"] = dataclasses.field(repr=False)
    shape_m2: Float[np.ndarray, "targets steps modes 2 2"] = dataclasses.field(repr=False)
    is_bounded: Bool[np.ndarray, "targets steps"] = dataclasses.field(repr=False)

    @classmethod
    def _within(
        cls, mixture: Mixture, scores: Float[np.ndarray, "targets steps"], level: float
    ) -> Self:
        is_bounded = np.isfinite(scores)
        shape_m2 = mixture.shapes_m2(np.where(is_bounded, scores, 0.0))
        shape_m2[~is_bounded] = 0
        return cls(level=level, centre_m=mixture.centre_m, shape_m2=shape_m2, is_bounded=is_bounded)

    def contains(self, xy_m: ArrayLike) -> Bool[np.ndarray, "targets steps"]:
        """Says whether each world position, of shape (targets, steps, 2), is in its own region.

        A position that is NaN is in none.
        """
        wanted = (*self.is_bounded.shape, 2)
        remedy = f"Give one for each target and step, in an array of shape {wanted}."
        try:
            xy_m = np.asarray(xy_m, np.float64)
        except (TypeError, ValueError):
            raise InputError(f"The positions are not an array of numbers. {remedy}") from None
        if xy_m.shape != wanted:
            raise InputError(f"The positions have shape {xy_m.shape}. {remedy}")
        is_known = np.isfinite(xy_m).all(axis=-1)
        offset_m = np.where(is_known[..., None], xy_m, 0.0)[:, :, None] - self.centre_m
        is_inside = (squared_distances(offset_m, self.shape_m2) <= 1).any(axis=-1)
        return is_known & (is_inside | ~self.is_bounded)

    @functools.cached_property
    def area_m2(self) -> Float[np.ndarray, "targets steps"]:
        """That of the union, within 1%. It is infinite where the region is not bounded."""
        area_m2 = np.full(self.is_bounded.shape, np.inf)
        bounded = self.is_bounded
        area_m2[bounded] = union_area_m2(self.centre_m[bounded], self.shape_m2[bounded])
        return area_m2
