"""All metrics of a set of forecasts, as plain means over the targets."""

import collections
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from input_pipeline.errors import InputError
from mfjax.forecast import SceneForecast
from mfjax.metrics.displacement import TOP_K, negative_log_likelihood, top_k_metrics
from mfjax.metrics.off_road import leaves_road

logger = logging.getLogger(__name__)

METRICS = (
    *(f"{name}_{k}" for name in ("min_ade", "min_fde", "miss_rate") for k in TOP_K),
    "off_road_rate",
    "nll",
)


def summarise(forecasts: Iterable[SceneForecast]) -> dict[str, Any]:
    return means([tally(forecasts)])


def tally(forecasts: Iterable[SceneForecast]) -> dict[str, float]:
    """Returns sums and counts, which `means` combines with those of other forecasts."""
    sums: dict[str, float] = collections.defaultdict(int)
    for forecast in forecasts:
        values, known_steps = target_metrics(forecast)
        sums["skipped"] += int((known_steps == 0).sum())
        sums["shortened"] += int(((known_steps > 0) & (known_steps < forecast.xy_m.shape[2])).sum())
        sums["modes"] = max(sums["modes"], forecast.xy_m.shape[1])
        for name, column in values.items():
            sums[name] += float(column.sum())
            sums[f"{name}/count"] += len(column)
    return sums


def means(tallies: Sequence[Mapping[str, float]]) -> dict[str, Any]:
    """Returns each metric's mean, or None if no target allows it, and counts of the targets.

    A target with none of its future recorded is skipped. One with part of it is shortened:
    it is scored on that part.
    """

    def total(name: str) -> float:
        return sum(sums.get(name, 0) for sums in tallies)

    counts = {name: total(f"{name}/count") for name in METRICS}
    if not (examples := counts["min_ade_1"]):
        raise InputError("No target has a recorded future. Score a split that has futures.")
    if 0 < counts["off_road_rate"] < examples:
        logger.warning("off_road_rate covers only the targets whose map has a drivable area.")
    return {
        "examples": examples,
        **{name: total(name) / count if count else None for name, count in counts.items()},
        "modes": max(sums.get("modes", 0) for sums in tallies),
        "skipped": total("skipped"),
        "shortened": total("shortened"),
    }


def target_metrics(forecast: SceneForecast) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns the metrics of each target that has a future, and every target's known steps."""
    scene = forecast.scene
    true_xy_m, valid = scene.future(scene.targets, forecast.xy_m.shape[2])
    known_steps = valid.sum(axis=1)
    scored = known_steps > 0
    if not scored.any():
        return {}, known_steps
    true_xy_m, valid, is_mode = true_xy_m[scored], valid[scored], forecast.modes[scored] >= 0
    # Padding repeats the first mode, which changes no minimum.
    xy_m = np.where(is_mode[..., None, None], forecast.xy_m[scored], forecast.xy_m[scored, :1])

    values = top_k_metrics(xy_m, true_xy_m, valid)
    if "drivable_area" in scene.road_map.layers:
        is_off = np.zeros_like(is_mode)
        is_off[is_mode] = leaves_road(scene.road_map, xy_m[is_mode])
        values["off_road_rate"] = is_off.sum(axis=1) / is_mode.sum(axis=1)
    if forecast.probabilities is not None:
        weights = np.where(is_mode, forecast.probabilities[scored], 0.0)
        weights /= weights.sum(axis=1, keepdims=True)
        values["nll"] = negative_log_likelihood(xy_m, weights, true_xy_m, valid)
    return values, known_steps
