"""The metrics of Shifts, which also asks a model how unsure it is of each forecast.

Up to 25 modes count. To score one domain, add `--where domain=in` or `--where domain=shifted`.

- `shifts_min_ade`, `shifts_avg_ade`, `shifts_top1_ade` and `shifts_weighted_ade`, and the same for
  `fde`: the least error, the plain mean, the first mode's, and the mean weighted by probability.
- `shifts_corrected_nll`: as `lyft_nll`, which is 0 for a certain, perfect forecast.
- `shifts_r_auc_weighted_ade` and `shifts_r_auc_corrected_nll`: the area under the retention curve,
  which is the mean error as the least certain forecasts are replaced by the truth.
- `shifts_f1_auc` and `shifts_f1_95`: how well being kept predicts a weighted ADE of 1 m or less, as
  the area under the F1 curve, and F1 with 95% kept. Higher is better.
- `shifts_retention`: the curves `weighted_ade`, `corrected_nll` and `f1`, at every 5% kept.

A forecast's uncertainty is its variance in m², averaged over the steps: the weighted spread of the
modes about their mean, plus the trace of any covariances. `score` of a submission uses the file's
own `uncertainty_measure`. One mode without covariances is always equally certain, and its R-AUC is
half its mean error.

Equally uncertain forecasts each take their group's mean. The official code does so for R-AUC, but
for F1 it leaves ties to the order of the file, so its F1 can differ.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from mfjax.data.forecast import SceneForecast
from mfjax.metrics import retention
from mfjax.metrics.displacement import Errors, corrected_nll
from mfjax.metrics.official.entries import first_modes, ranked_by_probability, weights_of
from mfjax.metrics.totals import Totals

MAX_MODES = 25
_ACCEPTABLE_ADE_M = 1.0
_OVER_MODES = ("min", "avg", "top1", "weighted")
MEANS = (
    *(f"shifts_{kind}_{name}" for name in ("ade", "fde") for kind in _OVER_MODES),
    "shifts_corrected_nll",
)
KEPT = ("shifts_uncertainty", "shifts_weighted_ade", "shifts_corrected_nll")
_OF_RETENTION = (
    "shifts_r_auc_weighted_ade",
    "shifts_r_auc_corrected_nll",
    "shifts_f1_auc",
    "shifts_f1_95",
    "shifts_retention",
)


def entry(forecast: SceneForecast) -> SceneForecast:
    return ranked_by_probability(first_modes(forecast, MAX_MODES))


def uncertainty(forecast: SceneForecast) -> Float[np.ndarray, "targets"]:
    """Returns a file's own measure, or else the forecast's variance in m^2, averaged over time.

    That is the spread of the modes about their mean, plus the trace of each one's covariance.
    """
    if forecast.uncertainty is not None:
        return forecast.uncertainty
    weights = weights_of(forecast)
    mean_m = np.einsum("tm,tmsx->tsx", weights, forecast.xy_m)
    variance_m2 = np.square(forecast.xy_m - mean_m[:, None]).sum(axis=-1)
    if forecast.covariance_m2 is not None:
        variance_m2 += np.linalg.trace(forecast.covariance_m2)
    # A submission holds float32, and what ties there must tie here.
    return (weights * variance_m2.mean(axis=-1)).sum(axis=1).astype(np.float32)


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    errors = Errors.of(entry(forecast))
    columns = {}
    for name, error_m in {"ade": errors.ade_m, "fde": errors.fde_m}.items():
        columns[f"shifts_min_{name}"] = error_m.min(axis=1)
        columns[f"shifts_avg_{name}"] = errors.mean_over_modes(error_m)
        columns[f"shifts_top1_{name}"] = error_m[:, 0]
        if errors.probabilities is not None:
            columns[f"shifts_weighted_{name}"] = (errors.probabilities * error_m).sum(axis=1)
    if errors.probabilities is not None:
        columns["shifts_corrected_nll"] = corrected_nll(errors)
        columns["shifts_uncertainty"] = uncertainty(forecast)[errors.scored]
    return columns


def conclude(totals: Totals) -> dict[str, Any]:
    unsure, ade_m, nll = map(totals.values, KEPT)
    if not len(unsure):
        return dict.fromkeys(_OF_RETENTION)
    curves = {
        "weighted_ade": retention.error_curve(ade_m, unsure),
        "corrected_nll": retention.error_curve(nll, unsure),
        "f1": retention.f1_curve(ade_m <= _ACCEPTABLE_ADE_M, unsure),
    }
    return {
        "shifts_r_auc_weighted_ade": float(curves["weighted_ade"].mean()),
        "shifts_r_auc_corrected_nll": float(curves["corrected_nll"].mean()),
        "shifts_f1_auc": retention.f1_auc(curves["f1"]),
        "shifts_f1_95": retention.f1_at_95(curves["f1"]),
        "shifts_retention": {name: retention.thinned(curve) for name, curve in curves.items()},
    }
