"""Shifts' submission: a protobuf of weighted modes, in each target's own frame.

It is the default for `.pb`. The frame is turned about if the target is moving backwards. `is_ood`
is set where the tag `domain` is `shifted`.
"""

import dataclasses
import math
import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from input_pipeline.benchmark import SHIFTS
from input_pipeline.features.observation import TargetFrame
from input_pipeline.readers.common.protobuf import VARINT, Schema
from input_pipeline.scene import Scene, Tracks
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import Format, damaged, ranked_modes, whole_number
from mfjax.formats.loaded import LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_bytes
from mfjax.metrics.official.entries import weights_of
from mfjax.metrics.official.shifts import entry, uncertainty

_SUBMISSION = Schema(
    {
        "Submission": {1: "ObjectPrediction* predictions"},
        "ObjectPrediction": {
            1: "uint64 track_id",
            2: "string scene_id",
            3: "WeightedTrajectory* weighted_trajectories",
            4: "float uncertainty_measure",
            5: "bool is_ood",
        },
        "WeightedTrajectory": {1: "Trajectory trajectory", 2: "float weight"},
        "Trajectory": {1: "Vector3* points"},
        "Vector3": {1: "double x", 2: "double y"},
    }
)
# A prediction: its track (perhaps absent if 0), its scene, and a weighted trajectory of points.
_OPENING = re.compile(
    rb"\x0a%b(\x08%b)?\x12[\x01-\x7f][^\x00-\x1f]+\x1a%b\x0a%b\x0a" % ((VARINT,) * 4)
)


def write(forecasts: Iterable[SceneForecast], file: BinaryIO) -> None:
    # Messages written one after another read as one, with their predictions joined.
    file.writelines(_submission(forecast).SerializeToString() for forecast in forecasts)


def _submission(forecast: SceneForecast) -> Any:
    scene, unsure, kept = forecast.scene, uncertainty(forecast).tolist(), entry(forecast)
    weights, submission = weights_of(kept).tolist(), _SUBMISSION.root()
    for row, target in enumerate(scene.targets.tolist()):
        scene_id, track_id = _key_of(scene, *target)
        prediction = submission.predictions.add(
            track_id=track_id,
            scene_id=scene_id,
            uncertainty_measure=unsure[row],
            is_ood=scene.tags.get("domain") == "shifted",
        )
        paths_m = _frame_of(scene, *target).from_world(kept.xy_m[row, kept.modes[row] >= 0])
        for weight, path_m in zip(weights[row], paths_m.tolist(), strict=False):
            points = prediction.weighted_trajectories.add(weight=weight).trajectory.points
            for x, y in path_m:
                points.add(x=x, y=y)
    return submission


def read(path: Path, steps: int) -> LoadedForecasts:
    try:
        submission = _SUBMISSION.parse(path.read_bytes())
    except ValueError as error:
        raise damaged(path, "this is not a whole Shifts submission", error) from None
    targets: dict[Hashable, Modes] = {}
    for prediction in submission.predictions:
        key = (prediction.scene_id, prediction.track_id)
        try:
            if key in targets:
                raise ValueError("it is given twice")
            targets[key] = _modes(prediction, steps)
        except ValueError as error:
            raise damaged(path, f"scene {key[0]}, track {key[1]}", error) from None
    return LoadedForecasts(path, targets, _key_of, _to_world)


def _modes(prediction: Any, steps: int) -> Modes:
    modes = prediction.weighted_trajectories
    if any(len(mode.trajectory.points) != steps for mode in modes):
        raise ValueError(f"a trajectory does not have {steps} points")
    if not math.isfinite(prediction.uncertainty_measure):
        raise ValueError("its uncertainty is not finite")
    xy_m = np.array([[(point.x, point.y) for point in mode.trajectory.points] for mode in modes])
    ranked = ranked_modes(xy_m, np.array([mode.weight for mode in modes]))
    return ranked._replace(uncertainty=prediction.uncertainty_measure)


def _frame_of(scene: Scene, agent: int, frame: int) -> TargetFrame:
    """The official frame turns about whenever the target moves backwards, however slowly."""
    tracks = scene.tracks
    frames, weights = _official_present(tracks, agent, frame)
    headings_rad = tracks.heading_rad[agent, frames]
    speeds_mps = 0 if tracks.speed_mps is None else tracks.speed_mps[agent, frames]
    heading_rad = weights @ headings_rad  # Like the official kit, with no care for wrapping.
    is_reversing = weights @ (speeds_mps * np.cos(headings_rad - heading_rad)) < 0
    turn_rad = heading_rad - tracks.heading_rad[agent, frame] + math.pi * is_reversing
    turned = TargetFrame.of(scene, agent, frame, turn_rad=turn_rad)
    return dataclasses.replace(turned, origin_m=weights @ tracks.xy_m[agent, frames])


def _official_present(tracks: Tracks, agent: int, frame: int) -> tuple[list[int], np.ndarray]:
    """Returns the frames that make up a target's present state, and their weights.

    The reader marks a present that it had to guess. The official kit takes that one from the last
    sighting and the first step of the future.
    """
    is_guess = tracks.heading_known is not None and not tracks.heading_known[agent, frame]
    earlier = np.flatnonzero(tracks.valid[agent, :frame])
    if not (is_guess and len(earlier) and tracks.valid[agent, frame + 1 : frame + 2].any()):
        return [frame], np.ones(1)
    steps = frame + 1 - earlier[-1]
    return [earlier[-1], frame + 1], np.array([1, steps]) / (steps + 1)


def _to_world(scene: Scene, agent: int, frame: int, xy_m: np.ndarray) -> np.ndarray:
    return _frame_of(scene, agent, frame).to_world(xy_m)


def _recognises(path: Path) -> bool:
    return bool(_OPENING.match(opening_bytes(path)))


def _key_of(scene: Scene, agent: int, frame: int) -> tuple[str, int]:
    return scene.id, whole_number(scene.tracks.ids[agent], "track id", "shifts")


FORMAT = Format(
    write=write,
    read=read,
    recognises=_recognises,
    hint=rb"\n[^\x12]*\x12",
    window=SHIFTS.window,
    is_binary=True,
)
