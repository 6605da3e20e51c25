"""Metrics as curves: against the number of modes, the time ahead, and the stated probability."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from mfjax.metrics.displacement import MISS_THRESHOLD_M, Errors, inside_95_ellipse, mode_metrics

MAX_K = 25
# Narrow at first, since most of ten or twenty modes are unlikely.
_PROBABILITY_EDGES = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
_TIE_M = 1e-3


class Totals(NamedTuple):
    """What a mean is the quotient of, at each point of a curve."""

    sums: np.ndarray
    counts: ArrayLike


def against_k(errors: Errors) -> dict[str, Totals]:
    """Returns `min_ade`, `min_fde` and `miss_rate` over the first 1 to `MAX_K` modes."""
    targets, modes = errors.is_mode.shape
    last = np.minimum(np.arange(MAX_K), modes - 1)
    return {
        f"{name}_by_k": Totals(np.minimum.accumulate(values, axis=1)[:, last].sum(axis=0), targets)
        for name, values in mode_metrics(errors).items()
    }


def against_time(errors: Errors, k: int) -> dict[str, Totals]:
    """Returns, for each step, means over the targets that are recorded at it.

    They are the error of the first mode, that of the one among the first `k` with the least ADE,
    and whether all those have missed by then.
    """
    distance_m, counts = errors.distance_m[:, :k], errors.valid.sum(axis=0)
    best_m = distance_m[np.arange(len(distance_m)), errors.ade_m[:, :k].argmin(axis=1)]
    missed = np.maximum.accumulate(distance_m, axis=2).min(axis=1) >= MISS_THRESHOLD_M
    return {
        "first_by_time": Totals(distance_m[:, 0].sum(axis=0), counts),
        "best_by_time": Totals(best_m.sum(axis=0), counts),
        "missed_by_time": Totals((missed & errors.valid).sum(axis=0), counts),
    }


def reliability(errors: Errors) -> dict[str, Totals]:
    """Returns the stated probability of modes, and how often they have the least ADE.

    The `_by_bin` pair is over all modes, binned by probability, and the `likeliest_` pair is over
    each target's likeliest. Modes that tie share the win as they share the probability.
    """
    if (stated := errors.probabilities) is None:
        return {}
    is_nearest = errors.is_mode & (errors.ade_m <= errors.ade_m.min(axis=1, keepdims=True) + _TIE_M)
    won = is_nearest * (stated + 1e-12)
    won /= won.sum(axis=1, keepdims=True)
    bins, size = np.digitize(stated[errors.is_mode], _PROBABILITY_EDGES), len(_PROBABILITY_EDGES)
    counts = np.bincount(bins, minlength=size + 1)
    likeliest = np.arange(len(stated)), stated.argmax(axis=1)
    totals = {}
    for name, values in {"stated": stated, "won": won}.items():
        totals[f"{name}_by_bin"] = Totals(
            np.bincount(bins, values[errors.is_mode], size + 1), counts
        )
        totals[f"likeliest_{name}"] = Totals(values[likeliest].sum(), len(values))
    return totals


def coverage_against_time(
    errors: Errors, covariance_m2: Float[np.ndarray, "all_targets modes steps 2 2"]
) -> dict[str, Totals]:
    """Returns the share of true positions inside the first mode's 95% ellipse, at each step."""
    inside = np.zeros_like(errors.valid)
    inside[errors.valid] = inside_95_ellipse(errors, covariance_m2)
    return {"coverage_by_time": Totals(inside.sum(axis=0), errors.valid.sum(axis=0))}
