"""The metrics of Argoverse 1 and 2, which judge a forecast by its mode that ends nearest.

In the marginal metrics each target picks its own mode. In Argoverse 2's joint ones a scenario picks
one world, and its k-th world is every target's k-th mode.

Six modes count, and K is 1 or 6. The marginal metrics are:

- `argoverse_min_fde_K`: the best mode's final error.
- `argoverse_min_ade_K`: the same mode's mean error, which need not be the least.
- `argoverse_miss_rate_K`: the share of targets whose best mode ends more than 2 m off.
- `argoverse_brier_min_fde_6`: the best mode's final error, plus (1 - its probability)².
- `argoverse_dac_6`: the share of modes whose points all lie on the drivable area. Of a file with
  more than six modes it takes the most probable, where Argoverse 1's code takes the first.

Argoverse 2's probabilities belong to the scenario, so each rank takes the mean of its targets'. Its
joint metrics need data prepared with `--targets scored`. The best of the first K worlds is the one
with the least mean final error.

- `argoverse_world_min_fde_K` and `argoverse_world_min_ade_K`: the best world's errors, averaged
  over its actors and then over the scenarios.
- `argoverse_world_brier_min_fde_6`: its final error, plus (1 - its probability)².
- `argoverse_world_miss_rate_K`: the share of all actors that end more than 2 m off in it.
- `argoverse_world_collision_rate_K`: the share that come within 1 m of another forecast actor.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from input_pipeline.geometry import as_complex
from input_pipeline.road_map import RoadMap
from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import Errors
from mfjax.metrics.off_road import is_drivable
from mfjax.metrics.official.entries import first_modes, ranked_by_probability

MAX_MODES = 6
_TOP_K = (1, MAX_MODES)
_MISS_THRESHOLD_M = 2.0
_COLLISION_THRESHOLD_M = 1.0
MEANS = (
    *(f"argoverse_{name}_{k}" for name in ("min_ade", "min_fde", "miss_rate") for k in _TOP_K),
    "argoverse_brier_min_fde_6",
    "argoverse_dac_6",
)
WORLD_MEANS = (
    *(
        f"argoverse_world_{name}_{k}"
        for name in ("min_ade", "min_fde", "miss_rate", "collision_rate")
        for k in _TOP_K
    ),
    "argoverse_world_brier_min_fde_6",
)


def entry(forecast: SceneForecast) -> SceneForecast:
    """In Argoverse 2, probabilities belong to the scenario: several targets take their mean."""
    ranked = ranked_by_probability(first_modes(forecast, MAX_MODES))
    if ranked.probabilities is None or (ranked.modes < 0).any():
        return ranked
    shared = np.broadcast_to(ranked.probabilities.mean(axis=0), ranked.modes.shape)
    return dataclasses.replace(ranked, probabilities=shared)


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    return _marginal(Errors.of(entry(forecast)), forecast.scene.road_map)


def measure_with_worlds(forecast: SceneForecast) -> dict[str, np.ndarray]:
    errors = Errors.of(entry(forecast))
    return _marginal(errors, forecast.scene.road_map) | _joint(errors)


def _marginal(errors: Errors, road_map: RoadMap) -> dict[str, np.ndarray]:
    columns = {}
    for k in _TOP_K:
        best = (np.arange(len(errors.fde_m)), errors.fde_m[:, :k].argmin(axis=1))
        columns[f"argoverse_min_ade_{k}"] = errors.ade_m[best]
        columns[f"argoverse_min_fde_{k}"] = errors.fde_m[best]
        columns[f"argoverse_miss_rate_{k}"] = errors.fde_m[best] > _MISS_THRESHOLD_M
        if k == MAX_MODES and errors.probabilities is not None:
            penalty = np.square(1 - errors.probabilities[best])
            columns["argoverse_brier_min_fde_6"] = errors.fde_m[best] + penalty
    if "drivable_area" in road_map.layers:
        is_off = ~is_drivable(road_map, errors.xy_m.reshape(-1, 2)).reshape(errors.xy_m.shape[:-1])
        columns["argoverse_dac_6"] = errors.mean_over_modes(is_off.sum(axis=-1) == 0)
    return columns


def _joint(errors: Errors) -> dict[str, np.ndarray]:
    """Gives distances for the scenario, and misses and collisions for each of its targets."""
    ade_m, fde_m, columns = errors.ade_m.mean(axis=0), errors.fde_m.mean(axis=0), {}
    for k in _TOP_K:
        best = fde_m[:k].argmin()
        columns[f"argoverse_world_min_ade_{k}"] = ade_m[[best]]
        columns[f"argoverse_world_min_fde_{k}"] = fde_m[[best]]
        columns[f"argoverse_world_miss_rate_{k}"] = errors.fde_m[:, best] > _MISS_THRESHOLD_M
        columns[f"argoverse_world_collision_rate_{k}"] = _collides(errors.xy_m[:, best])
        if k == MAX_MODES and errors.probabilities is not None:
            penalty = np.square(1 - errors.probabilities[:, best].mean())
            columns["argoverse_world_brier_min_fde_6"] = fde_m[[best]] + penalty
    return columns


def _collides(xy_m: Float[np.ndarray, "targets steps 2"]) -> Bool[np.ndarray, "targets"]:
    paths_m = as_complex(xy_m)
    is_near = (abs(paths_m[:, None] - paths_m) < _COLLISION_THRESHOLD_M).any(axis=-1)
    return is_near.sum(axis=1) > 1  # Each is near itself.
