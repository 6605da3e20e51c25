"""The nuScenes prediction challenge's submission file.

It is the default for `.json`. Zip it to upload it. It needs data prepared with the format
`nuscenes`, and at most 25 modes of 12 steps at 2 Hz.

The official scorer ranks modes by `probabilities` alone. So that field holds the model's
probabilities sorted and made strictly decreasing, against the modes in their order of preference.
Unless that order is `probability`, they are scores and not the modes' own probabilities, so take
`nll` from the CSV.
"""

import json
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from input_pipeline.benchmark import NUSCENES
from input_pipeline.errors import InputError
from input_pipeline.files import read_json
from input_pipeline.scene import Scene
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import Format
from mfjax.formats.loaded import MAX_COORDINATE_M, LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_bytes
from mfjax.metrics.official.entries import strictly_decreasing

_MAX_MODES = 25
_LEAST_SCORE = 1e-300
_REMEDY = "A submission is a list of records with instance, sample, prediction and probabilities."


def write(forecasts: Iterable[SceneForecast], file: TextIO) -> None:
    file.write("[\n")
    for number, record in enumerate(records(forecasts)):
        file.write((",\n" if number else "") + json.dumps(record))
    file.write("\n]\n")


def records(forecasts: Iterable[SceneForecast]) -> Iterator[dict[str, Any]]:
    for forecast in forecasts:
        if (num_modes := forecast.xy_m.shape[1]) > _MAX_MODES:
            raise InputError(
                f"The challenge takes up to {_MAX_MODES} modes, not {num_modes}. "
                "Use a model with fewer, or write CSV."
            )
        for row, target in enumerate(forecast.scene.targets.tolist()):
            instance, sample = _key_of(forecast.scene, *target)
            is_mode = forecast.modes[row] >= 0
            if forecast.probabilities is None:
                probabilities = np.full(is_mode.sum(), 1 / is_mode.sum())
            else:
                probabilities = forecast.probabilities[row, is_mode]
            yield {
                "instance": instance,
                "sample": sample,
                "prediction": forecast.xy_m[row, is_mode].tolist(),
                "probabilities": _scores(probabilities),
            }


def _scores(probabilities: np.ndarray) -> list[float]:
    """Returns the probabilities sorted and made distinct, as the scores of the modes in order.

    The devkit ranks modes by these alone, and its order among equal ones is not defined.
    """
    ranked = np.sort(probabilities.astype(np.float64))[::-1]
    return strictly_decreasing(np.maximum(ranked, _LEAST_SCORE)).tolist()


def read(path: Path, steps: int) -> LoadedForecasts:
    content = read_json(path, "Write the file again.")
    if not isinstance(content, list):
        raise InputError(f"{path}: this is not a nuScenes submission. {_REMEDY}")
    targets: dict[Hashable, Modes] = {}
    for number, record in enumerate(content, 1):
        try:
            key = (str(record["instance"]), str(record["sample"]))
            if key in targets:
                raise ValueError(f"it repeats the target {'_'.join(key)}")
            targets[key] = _modes(record, steps)
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path}: record {number}: {cause}. {_REMEDY}") from None
    return LoadedForecasts(path, targets, _key_of)


def _modes(record: dict[str, Any], steps: int) -> Modes:
    xy_m, scores = (np.array(record[name], np.float64) for name in ("prediction", "probabilities"))
    if scores.ndim != 1 or xy_m.shape != (len(scores), steps, 2) or len(scores) > _MAX_MODES:
        raise ValueError(
            f"prediction has shape {xy_m.shape} and probabilities {scores.shape}, where "
            f"(modes, {steps}, 2) and (modes,) are needed, with at most {_MAX_MODES} modes"
        )
    if not (np.abs(xy_m).max() <= MAX_COORDINATE_M and np.isfinite(scores).all()):
        raise ValueError("a value is not finite, or is far beyond any map")
    order = scores.argsort()[::-1]  # The devkit's own sort, so that ties fall as they do there.
    return Modes(xy_m[order], scores[order])


def _key_of(scene: Scene, agent: int, frame: int) -> tuple[str, str]:
    if not scene.frame_ids:
        raise InputError(
            f"Scene {scene.id} has no nuScenes sample tokens, by which a submission names its "
            "targets. Use data prepared with the format nuscenes, or use CSV."
        )
    return scene.tracks.ids[agent], scene.frame_ids[frame]


def _recognises(path: Path) -> bool:
    return opening_bytes(path).startswith(b'[\n{"instance": ')


FORMAT = Format(
    write=write,
    read=read,
    recognises=_recognises,
    hint=rb"[\xef\xbb\xbf\xff\xfe\s\0]*(\{|\[[\s\0]*[{\]])",  # JSON, in any Unicode encoding.
    window=NUSCENES.window,
)
