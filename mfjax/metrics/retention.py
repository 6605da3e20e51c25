"""How well uncertainty tells good forecasts from bad (Malinin et al. 2021, "Shifts").

Each curve has a value for keeping the j most certain of N forecasts, for j from 0 to N.
"""

import numpy as np
from jaxtyping import Bool, Float


def error_curve(
    errors: Float[np.ndarray, "n"], uncertainty: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "n+1"]:
    """Returns the mean error when rejected forecasts count as perfect. Its mean is R-AUC."""
    return _sums_of_most_certain(errors, uncertainty) / len(errors)


def f1_curve(
    acceptable: Bool[np.ndarray, "n"], uncertainty: Float[np.ndarray, "n"]
) -> Float[np.ndarray, "n+1"]:
    """Returns the F1 score of "kept" as a test for "acceptable"."""
    hits = _sums_of_most_certain(acceptable, uncertainty)
    return 2 * hits / np.maximum(np.arange(len(hits)) + acceptable.sum(), 1)


def f1_auc(curve: Float[np.ndarray, "n+1"]) -> float:
    """As in the official code, the points are 1 / (N + 1) apart, and so stop short of 1."""
    return float(np.trapezoid(curve, dx=1 / len(curve)))


def f1_at_95(curve: Float[np.ndarray, "n+1"]) -> float:
    return float(curve[int(0.95 * len(curve))])


def thinned(curve: Float[np.ndarray, "n+1"], points: int = 21) -> list[float]:
    """Returns the curve at evenly spaced shares kept, from none to all."""
    return np.interp(np.linspace(0, 1, points), np.linspace(0, 1, len(curve)), curve).tolist()


def _sums_of_most_certain(values: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """Equally uncertain forecasts each take their mean, so that the order given plays no part."""
    _, groups, sizes = np.unique(uncertainty, return_inverse=True, return_counts=True)
    ordered = np.repeat(np.bincount(groups, values) / sizes, sizes)
    return np.concatenate([[0], ordered.cumsum()])
