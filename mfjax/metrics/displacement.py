"""Metrics of the distance between modes and the truth."""

import dataclasses
import functools
from typing import Self

import numpy as np
import scipy
from jaxtyping import Bool, Float

from mfjax.data.forecast import SceneForecast

TOP_K = (1, 5, 10)
MISS_THRESHOLD_M = 2.0
CHI_SQUARED_95 = -2 * np.log(0.05)  # With two degrees of freedom.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Errors:
    """A scene's forecasts beside the truth, for the targets with any of their future recorded.

    Attributes:
        scored: Which of the scene's targets those are.
        xy_m: Padding repeats the first mode, which changes no minimum.
        offset_m: From the truth to each mode, and 0 at steps that are not valid.
        probabilities: They sum to 1.
    """

    scored: Bool[np.ndarray, "all_targets"]
    xy_m: Float[np.ndarray, "targets modes steps 2"]
    offset_m: Float[np.ndarray, "targets modes steps 2"]
    valid: Bool[np.ndarray, "targets steps"]
    is_mode: Bool[np.ndarray, "targets modes"]
    probabilities: Float[np.ndarray, "targets modes"] | None

    @classmethod
    def of(cls, forecast: SceneForecast) -> Self:
        scene = forecast.scene
        true_xy_m, valid = scene.future(scene.targets, forecast.xy_m.shape[2])
        scored = valid.sum(axis=1) > 0
        true_xy_m, valid, is_mode = true_xy_m[scored], valid[scored], forecast.modes[scored] >= 0
        xy_m = np.where(is_mode[..., None, None], forecast.xy_m[scored], forecast.xy_m[scored, :1])
        weights = forecast.probabilities
        return cls(
            scored=scored,
            xy_m=xy_m,
            offset_m=np.where(valid[:, None, :, None], xy_m - true_xy_m[:, None], 0.0),
            valid=valid,
            is_mode=is_mode,
            probabilities=None if weights is None else normalised(weights[scored], is_mode),
        )

    @functools.cached_property
    def distance_m(self) -> Float[np.ndarray, "targets modes steps"]:
        return np.hypot(self.offset_m[..., 0], self.offset_m[..., 1])

    @functools.cached_property
    def ade_m(self) -> Float[np.ndarray, "targets modes"]:
        return self.distance_m.sum(axis=-1) / self.valid.sum(axis=-1, keepdims=True)

    @functools.cached_property
    def fde_m(self) -> Float[np.ndarray, "targets modes"]:
        """The distance at the last valid step."""
        last = self.valid.shape[1] - 1 - self.valid[:, ::-1].argmax(axis=1)
        return self.distance_m[np.arange(len(last)), :, last]

    def mean_over_modes(
        self, values: Float[np.ndarray, "targets modes"]
    ) -> Float[np.ndarray, "targets"]:
        return values.mean(axis=1, where=self.is_mode)


def normalised(
    weights: Float[np.ndarray, "targets modes"], is_mode: Bool[np.ndarray, "targets modes"]
) -> Float[np.ndarray, "targets modes"]:
    """Scales each target's weights to sum to 1. If they are all 0, its modes share alike."""
    weights = np.where(is_mode, weights, 0.0)
    weights = np.where(weights.any(axis=1, keepdims=True), weights, is_mode)
    return weights / weights.sum(axis=1, keepdims=True)


def top_k_metrics(errors: Errors) -> dict[str, Float[np.ndarray, "targets"]]:
    """Returns `min_ade_K`, `min_fde_K` and `miss_rate_K` over the first K modes, or all if fewer.

    Each minimum picks its own mode. A mode misses if it is ever 2 m or more off.
    """
    by_mode = mode_metrics(errors)
    return {f"{name}_{k}": v[:, :k].min(axis=1) for name, v in by_mode.items() for k in TOP_K}


def mode_metrics(errors: Errors) -> dict[str, Float[np.ndarray, "targets modes"]]:
    """Returns each mode's own value of the metrics that take the least over the first K."""
    return {
        "min_ade": errors.ade_m,
        "min_fde": errors.fde_m,
        "miss_rate": (errors.distance_m.max(axis=-1) >= MISS_THRESHOLD_M).astype(float),
    }


def negative_log_likelihood(errors: Errors) -> Float[np.ndarray, "targets"]:
    """Returns -ln sum_k p_k prod_t N(truth_t | mode_kt, 1 m^2 I) (Dsouza 2021, section 4.2)."""
    return errors.valid.sum(axis=-1) * np.log(2 * np.pi) + corrected_nll(errors)


def corrected_nll(errors: Errors) -> Float[np.ndarray, "targets"]:
    """Returns the same without ln 2 pi for each step, so a certain, perfect forecast scores 0."""
    exponents = -0.5 * np.square(errors.distance_m).sum(axis=-1)
    return -scipy.special.logsumexp(exponents, axis=1, b=errors.probabilities)


def inside_95_ellipse(
    errors: Errors, covariance_m2: Float[np.ndarray, "all_targets modes steps 2 2"]
) -> Bool[np.ndarray, "positions"]:
    """Says of each true position whether the first mode's ellipse at that step holds it."""
    x, y = errors.offset_m[:, 0][errors.valid].T
    xx, xy, yx, yy = covariance_m2[errors.scored, 0][errors.valid].reshape(-1, 4).T
    # The Mahalanobis test times the determinant, so that a flat ellipse needs no inverse.
    determinant = xx * yy - xy * yx
    scaled = yy * x**2 - (xy + yx) * x * y + xx * y**2
    return (determinant > 0) & (scaled <= CHI_SQUARED_95 * determinant)
