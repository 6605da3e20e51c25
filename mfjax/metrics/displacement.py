"""Metrics of the distance between modes and the truth. Each returns a value for each target."""

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

TOP_K = (1, 5, 10)
MISS_THRESHOLD_M = 2.0


def top_k_metrics(
    xy_m: Float[np.ndarray, "targets modes steps 2"],
    true_xy_m: Float[np.ndarray, "targets steps 2"],
    valid: Bool[np.ndarray, "targets steps"],
) -> dict[str, Float[np.ndarray, "targets"]]:
    """Returns `min_ade_K`, `min_fde_K` and `miss_rate_K` over the first K modes, or all if fewer.

    Each minimum picks its own mode. A mode misses if it is ever 2 m or more off. The final error
    is taken at the last valid step, of which each target needs one.
    """
    distance_m = _distances(xy_m, true_xy_m, valid)
    last = valid.shape[1] - 1 - valid[:, ::-1].argmax(axis=1)
    by_mode = {
        "min_ade": distance_m.sum(axis=-1) / valid.sum(axis=-1, keepdims=True),
        "min_fde": distance_m[np.arange(len(last)), :, last],
        "miss_rate": (distance_m.max(axis=-1) >= MISS_THRESHOLD_M).astype(float),
    }
    return {f"{name}_{k}": v[:, :k].min(axis=1) for name, v in by_mode.items() for k in TOP_K}


def negative_log_likelihood(
    xy_m: Float[np.ndarray, "targets modes steps 2"],
    probabilities: Float[np.ndarray, "targets modes"],
    true_xy_m: Float[np.ndarray, "targets steps 2"],
    valid: Bool[np.ndarray, "targets steps"],
) -> Float[np.ndarray, "targets"]:
    """Returns -ln sum_k p_k prod_t N(truth_t | mode_kt, 1 m^2 I) (Dsouza 2021, section 4.2)."""
    exponents = -0.5 * np.square(_distances(xy_m, true_xy_m, valid)).sum(axis=-1)
    log_density = scipy.special.logsumexp(exponents, axis=1, b=probabilities)
    return valid.sum(axis=-1) * np.log(2 * np.pi) - log_density


def _distances(xy_m: np.ndarray, true_xy_m: np.ndarray, valid: np.ndarray) -> np.ndarray:
    offset_m = xy_m - true_xy_m[:, None]
    return np.where(valid[:, None], np.hypot(offset_m[..., 0], offset_m[..., 1]), 0.0)
