"""Gollreiter's protocol for CommonRoad, which has no forecasting benchmark of its own.

It scores the first mode. `commonroad_ade` and `commonroad_fde` are the mean of the scenarios'
means. Futures that are cut short count, which lowers both. `commonroad_full_ade` and
`commonroad_full_fde` are the same over full 3 s futures alone.
"""

import numpy as np

from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import Errors
from mfjax.metrics.official.entries import first_modes

MEANS = ("commonroad_ade", "commonroad_fde", "commonroad_full_ade", "commonroad_full_fde")


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    """Gives one value for the scenario, so that each weighs the same however busy it is."""
    errors = Errors.of(first_modes(forecast, 1))
    is_full = errors.valid.all(axis=1)
    columns = {}
    for name, error_m in {"ade": errors.ade_m, "fde": errors.fde_m}.items():
        columns[f"commonroad_{name}"] = error_m.mean(axis=0)
        if is_full.any():
            columns[f"commonroad_full_{name}"] = error_m[is_full].mean(axis=0)
    return columns
