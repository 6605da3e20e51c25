"""Forecasts cut to what a benchmark accepts.

Each benchmark's `entry` is both what its metrics score and what its submission file holds, so the
two cannot disagree.

The first modes in the model's order of preference are kept, and their probabilities are scaled to
sum to 1, except for Waymo. Argoverse and Shifts rank by probability. So if the preferred mode is
not the most probable, those two trade probabilities, and ties are broken by a millionth. A
submission does not hold the order of the other modes, so `score` of one can differ from `evaluate`
in the keys that nuScenes defines.

Errors are in metres, and figures are means over the targets. Unless a benchmark says otherwise,
steps that were not recorded are left out, and the final error is at the last one that was. A figure
is `null` if the rate or horizon is not the benchmark's, or if the probabilities or the map that it
needs are missing.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import normalised

_TIE_BREAK = 1 - 1e-6  # Still below 1 in float32.


def first_modes(forecast: SceneForecast, count: int) -> SceneForecast:
    """Keeps the most preferred modes, with their probabilities scaled to sum to 1."""
    kept = _with_modes(forecast, np.indices(forecast.modes.shape)[1, :, :count])
    if kept.probabilities is None:
        return kept
    return dataclasses.replace(kept, probabilities=normalised(kept.probabilities, kept.modes >= 0))


def ranked_by_probability(forecast: SceneForecast) -> SceneForecast:
    """Sorts the modes as official scorers do, but so that the preferred one stays first.

    If it is not the most probable, it trades probabilities with the one that is. Ties are broken,
    since not every scorer's sort is stable.
    """
    if forecast.probabilities is None:
        return forecast
    own = forecast.probabilities
    traded = own.copy()
    traded[np.arange(len(own)), own.argmax(axis=1)], traded[:, 0] = own[:, 0], own.max(axis=1)
    order = np.argsort(-traded, axis=1, kind="stable")
    distinct = strictly_decreasing(np.take_along_axis(traded, order, axis=1))
    distinct /= distinct.sum(axis=1, keepdims=True)
    return dataclasses.replace(_with_modes(forecast, order), probabilities=distinct)


def weights_of(forecast: SceneForecast) -> Float[np.ndarray, "targets modes"]:
    """Returns the probabilities, or equal ones for a forecast that has none."""
    is_mode = forecast.modes >= 0
    return normalised(
        is_mode if forecast.probabilities is None else forecast.probabilities, is_mode
    )


def strictly_decreasing(
    ranked: Float[np.ndarray, "*rows modes"],
) -> Float[np.ndarray, "*rows modes"]:
    """Takes probabilities, highest first, and lowers each that ties with the one before."""
    first, *others = ranked.T
    columns = [first]
    for column in others:
        columns.append(np.minimum(column, _TIE_BREAK * columns[-1]))
    return np.stack(columns, axis=-1)


def _with_modes(forecast: SceneForecast, places: Int[np.ndarray, "targets kept"]) -> SceneForecast:
    chosen = (np.arange(len(places))[:, None], places)
    parts = {
        name: part[chosen]
        for name in ("xy_m", "modes", "probabilities", "covariance_m2")
        if (part := getattr(forecast, name)) is not None
    }
    return dataclasses.replace(forecast, calibration=None, **parts)
