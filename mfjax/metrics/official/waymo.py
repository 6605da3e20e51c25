"""The metrics of Waymo's motion and interaction challenges (Ettinger et al., 2021).

A group is one target, or the pair of an interactive scenario. Each metric is taken for each type
of road user and each horizon, and the leaderboard's figure is the mean of those.

Six modes and every fifth step count. `waymo_by_type` holds the figures for vehicles, pedestrians
and cyclists at 3, 5 and 8 s, as in `["cyclists"]["5s"]["min_ade"]`. A target that is unseen at a
horizon counts there only for minADE and overlap. A pair counts as its more vulnerable type.

- `waymo_min_ade` and `waymo_min_fde`: the least errors, each of which picks its own mode.
- `waymo_miss_rate`: the share of targets with no mode that matches. One matches if it is within 1,
  1.8 or 3 m across the true heading at that horizon, and twice that along it. The limits shrink
  with the present speed, from whole at 11 m/s to half at 1.4 m/s.
- `waymo_map`: average precision by confidence, with a target's most confident match as its one
  right answer, averaged over the shapes of true path. Higher is better.
- `waymo_soft_map`: the same, but further matches are ignored instead of wrong.
- `waymo_overlap_rate`: the share of targets whose most confident mode overlaps another agent's true
  box.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from input_pipeline.geometry import as_complex
from input_pipeline.scene import IS_MOTORISED, AgentClass, Scene
from mfjax.data.forecast import SceneForecast
from mfjax.metrics.average_precision import average_precision
from mfjax.metrics.official.entries import first_modes
from mfjax.metrics.official.states import is_within, speed_scale, true_speed_mps
from mfjax.metrics.official.waymo_shapes import Shape, overlaps, path_shapes
from mfjax.metrics.totals import Totals

MAX_MODES = 6
STRIDE = 5  # The challenge takes every fifth step, at 2 Hz.
TYPES = ("vehicles", "pedestrians", "cyclists")  # A pair takes the later of its two.
METRICS = ("min_ade", "min_fde", "miss_rate", "overlap_rate", "map", "soft_map")
KEPT = ("waymo/type", "waymo/shape", "waymo/confidence", "waymo/matches")
_NONE = -1  # In the kept columns: a mode that is not there, or a horizon that is not recorded.


class _Horizon(NamedTuple):
    points: int
    along_m: float
    across_m: float


_HORIZONS = {
    "3s": _Horizon(6, 2.0, 1.0),
    "5s": _Horizon(10, 3.6, 1.8),
    "8s": _Horizon(16, 6.0, 3.0),
}


def is_joint(scene: Scene) -> bool:
    return scene.tags.get("task") == "interactive" and len(scene.targets) == 2


def entry(forecast: SceneForecast) -> SceneForecast:
    """Probabilities are not scaled, as mAP compares them between targets. A pair takes its mean."""
    kept = first_modes(forecast, MAX_MODES)
    if forecast.probabilities is None:
        return kept
    confidence = forecast.probabilities[:, :MAX_MODES]
    if is_joint(forecast.scene):
        confidence = np.broadcast_to(confidence.mean(axis=0), confidence.shape)
    # A submission holds float32, and what ties there must tie here.
    return dataclasses.replace(kept, probabilities=confidence.astype(np.float32).astype(float))


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    groups = _Groups(entry(forecast))
    columns, matches = {}, []
    for name, horizon in _HORIZONS.items():
        is_match, has_end = groups.matches(horizon), groups.has_end(horizon)
        by_group: dict[str, tuple[Any, Any]] = {
            "min_ade": (groups.min_ade_m(horizon), groups.has_any(horizon)),
            "min_fde": (groups.min_fde_m(horizon), has_end),
            "miss_rate": (~is_match.any(axis=1), has_end),
            "overlap_rate": (groups.overlaps(horizon), True),
        }
        for metric, (values, counts) in by_group.items():
            for place, kind in enumerate(TYPES):
                columns[f"waymo/{kind}/{name}/{metric}"] = values[counts & (groups.types == place)]
        matches.append(np.where(has_end, is_match @ 2 ** np.arange(is_match.shape[1]), _NONE))
    if forecast.probabilities is None and forecast.xy_m.shape[1] > 1:
        return columns
    padding = (0, 0), (0, MAX_MODES - groups.confidence.shape[1])
    return columns | {
        "waymo/type": groups.types,
        "waymo/shape": np.where(
            groups.shapes == Shape.RIGHT_U_TURN, Shape.RIGHT_TURN, groups.shapes
        ),
        "waymo/confidence": np.pad(groups.confidence, padding, constant_values=_NONE).ravel(),
        "waymo/matches": np.stack(matches, axis=1).ravel(),  # A bit for each mode.
    }


class _Groups:
    """A scene's forecasts beside the truth at 2 Hz. Private arrays go by group and member."""

    def __init__(self, forecast: SceneForecast):
        scene, (_, modes, steps, _) = forecast.scene, forecast.xy_m.shape
        members = 2 if is_joint(scene) else 1

        def grouped(by_target: np.ndarray) -> np.ndarray:
            return by_target.reshape(-1, members, *by_target.shape[1:])

        (agents, presents), points = scene.targets.T, slice(STRIDE - 1, None, STRIDE)
        frames = presents[:, None] + np.arange(1, steps + 1)[points]
        is_recorded, frames = frames < len(scene.time_s), frames.clip(max=len(scene.time_s) - 1)
        true_m, valid = (each[:, points] for each in scene.future(scene.targets, steps))
        paths_m = as_complex(forecast.xy_m[:, :, points])
        self._valid = grouped(valid)
        self._offset_m = grouped((paths_m - as_complex(true_m)[:, None]) * valid[:, None])
        self._heading_rad = grouped(scene.tracks.heading_rad[agents[:, None], frames])
        self._scale = grouped(speed_scale(true_speed_mps(scene, agents, presents)))
        self._is_mode = np.all(grouped(forecast.modes >= 0), axis=1)

        known = forecast.probabilities
        confidence = np.ones(modes) if known is None else grouped(known)[:, 0]
        self.confidence = np.where(self._is_mode, confidence, _NONE)
        self.types = grouped(_types(scene)).max(axis=1)
        self.shapes = grouped(path_shapes(scene, steps)).max(axis=1)
        likeliest_m = paths_m[range(len(agents)), self.confidence.argmax(axis=1).repeat(members)]
        self._overlap = grouped(overlaps(scene, likeliest_m, frames) & is_recorded)

    def has_any(self, horizon: _Horizon) -> Bool[np.ndarray, "groups"]:
        return np.all(self._valid[..., : horizon.points].sum(axis=-1) > 0, axis=1)

    def has_end(self, horizon: _Horizon) -> Bool[np.ndarray, "groups"]:
        return np.all(self._valid[..., horizon.points - 1], axis=1)

    def min_ade_m(self, horizon: _Horizon) -> Float[np.ndarray, "groups"]:
        seen = self._valid[..., : horizon.points].sum(axis=-1, keepdims=True)
        return self._least(abs(self._offset_m[..., : horizon.points]).sum(axis=-1) / seen.clip(1))

    def min_fde_m(self, horizon: _Horizon) -> Float[np.ndarray, "groups"]:
        return self._least(abs(self._offset_m[..., horizon.points - 1]))

    def matches(self, horizon: _Horizon) -> Bool[np.ndarray, "groups modes"]:
        end, scale = horizon.points - 1, self._scale[..., None]
        is_near = is_within(
            self._offset_m[..., end],
            self._heading_rad[..., end, None],
            scale * horizon.along_m,
            scale * horizon.across_m,
        )
        return np.all(is_near, axis=1) & self._is_mode

    def overlaps(self, horizon: _Horizon) -> Bool[np.ndarray, "groups"]:
        return np.any(self._overlap[..., : horizon.points], axis=(1, 2))

    def _least(self, error_m: Float[np.ndarray, "groups members modes"]) -> np.ndarray:
        return error_m.mean(axis=1).min(axis=1, where=self._is_mode, initial=np.inf)


def conclude(totals: Totals) -> dict[str, Any]:
    types, shapes, confidence, matches = map(totals.values, KEPT)
    confidence = confidence.reshape(-1, MAX_MODES)
    matches = matches.reshape(-1, len(_HORIZONS)).astype(int)
    by_type: dict[str, dict[str, Any]] = {kind: {} for kind in TYPES}
    for kind, (horizon, name) in itertools.product(TYPES, enumerate(_HORIZONS)):
        counts = (types == TYPES.index(kind)) & (matches[:, horizon] != _NONE)
        is_match = matches[counts, horizon, None] >> np.arange(MAX_MODES) & 1 == 1
        by_type[kind][name] = {
            **{metric: totals.mean(f"waymo/{kind}/{name}/{metric}") for metric in METRICS},
            **_mean_average_precisions(confidence[counts], is_match, shapes[counts]),
        }
    cells = [cell for horizons in by_type.values() for cell in horizons.values()]
    results: dict[str, Any] = {}
    for metric in METRICS:
        known = [cell[metric] for cell in cells if cell[metric] is not None]
        results[f"waymo_{metric}"] = sum(known) / len(known) if known else None
    return results | {
        "waymo_by_type": by_type if any(v is not None for v in results.values()) else None
    }


def _mean_average_precisions(
    confidence: Float[np.ndarray, "groups modes"],
    is_match: Bool[np.ndarray, "groups modes"],
    shapes: Int[np.ndarray, "groups"],
) -> dict[str, float]:
    """Only a group's most confident match is right. Soft mAP ignores its other matches."""
    best = np.where(is_match, confidence, _NONE).argmax(axis=1)
    is_right, is_mode = is_match & (np.arange(MAX_MODES) == best[:, None]), confidence != _NONE
    results = {}
    for metric, counts in (("map", is_mode), ("soft_map", is_mode & (is_right | ~is_match))):
        precisions = []
        for shape in np.unique(shapes):
            guesses = counts & (shapes == shape)[:, None]
            truths = int((shapes == shape).sum())
            precisions.append(average_precision(confidence[guesses], is_right[guesses], truths))
        if precisions:
            results[metric] = sum(precisions) / len(precisions)
    return results


def _types(scene: Scene) -> Int[np.ndarray, "targets"]:
    """Returns places in `TYPES`. Waymo scores no other road user."""
    classes = scene.tracks.classes[scene.targets[:, 0]]
    is_vehicle = IS_MOTORISED[classes] & (classes != AgentClass.UNKNOWN)
    tests = [is_vehicle, classes == AgentClass.PEDESTRIAN, classes == AgentClass.BICYCLE]
    return np.select(tests, range(len(TYPES)), _NONE)
