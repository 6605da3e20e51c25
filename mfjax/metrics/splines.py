"""The smoothing spline along which the nuScenes devkit checks a path against the road."""

import warnings

import numpy as np
import scipy
from jaxtyping import Float

from input_pipeline.geometry import as_complex

NUM_POINTS = 200
_SMOOTHING_M2 = 0.1
_SAMPLES = np.linspace(0, 1, NUM_POINTS)


def resample(paths_m: Float[np.ndarray, "paths steps 2"]) -> Float[np.ndarray, "paths 200 2"]:
    """Returns points along FITPACK's cubic smoothing spline through each path.

    FITPACK first tries a single cubic, and keeps it if it fits within the smoothing. That is so
    for many paths, and can be done for all at once. Only the rest are fitted one by one.
    """
    points_m = np.empty((len(paths_m), NUM_POINTS, 2))
    pending = np.ones(len(paths_m), bool)
    chords_m = np.hypot(*np.diff(paths_m, axis=1).T).T
    if paths_m.shape[1] > 3:
        is_distinct = (np.diff(np.sort(as_complex(paths_m)), axis=1) != 0).all(axis=1)
        # Points bunched together would make the normal equations ill-conditioned.
        is_spread = chords_m.min(axis=1) > 1e-3 * chords_m.max(axis=1)
        tried = np.flatnonzero(is_distinct & is_spread)
        points_m[tried], residual_m2 = _fit_cubics(paths_m[tried], chords_m[tried])
        pending[tried] = residual_m2 > _SMOOTHING_M2
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for path in np.flatnonzero(pending):
            points_m[path] = _fit_spline(paths_m[path])
    return points_m


def _fit_cubics(paths_m: np.ndarray, chords_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns least-squares cubics in the chord length, and their sums of squared residuals."""
    along = np.pad(chords_m.cumsum(axis=1), ((0, 0), (1, 0)))
    basis = np.polynomial.polynomial.polyvander(2 * along / along[:, -1:] - 1, 3)
    offsets_m = paths_m - paths_m[:, :1]
    coefficients = np.linalg.solve(basis.mT @ basis, basis.mT @ offsets_m)
    residual_m2 = np.square(basis @ coefficients - offsets_m).sum(axis=(1, 2))
    coefficients[:, 0] += paths_m[:, 0]
    return np.polynomial.polynomial.polyvander(2 * _SAMPLES - 1, 3) @ coefficients, residual_m2


def _fit_spline(path_m: np.ndarray) -> np.ndarray:
    distinct_m = np.array(list(dict.fromkeys(map(tuple, path_m.tolist()))))
    if len(distinct_m) > 3:
        try:
            (knots, coefficients, degree), _ = scipy.interpolate.splprep(
                distinct_m.T, k=3, s=_SMOOTHING_M2
            )
        except ValueError:  # Points too close to tell apart. The devkit fails here.
            pass
        else:
            spline = scipy.interpolate.BSpline.construct_fast
            return spline(knots, np.stack(coefficients, axis=1), degree)(_SAMPLES)
    return np.resize(distinct_m, (NUM_POINTS, 2))
