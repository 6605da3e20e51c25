"""What CommonRoad's planners take, as JSON: by scenario, then time step, then obstacle id.

Each obstacle has the `pos_list` and `cov_list` of its first mode, so a model without covariances is
refused. `score` does not need `cov_list`. `SceneForecast.to_commonroad` gives the same without a
file.
"""

import re
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import orjson

from input_pipeline.benchmark import COMMONROAD
from input_pipeline.files import read_json
from input_pipeline.scene import Scene
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import Format, damaged, ranked_modes
from mfjax.formats.loaded import MAX_COORDINATE_M, LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_text

_JSON_OPTIONS = orjson.OPT_NON_STR_KEYS | orjson.OPT_SERIALIZE_NUMPY


def write(forecasts: Iterable[SceneForecast], file: BinaryIO) -> None:
    file.write(b"{")
    for number, forecast in enumerate(forecasts):
        frames = map(forecast.scene.frame_number, np.unique(forecast.scene.targets[:, 1]).tolist())
        by_frame = {frame: forecast.to_commonroad(frame) for frame in frames}
        file.write(b",\n" if number else b"\n")
        file.write(orjson.dumps(forecast.scene.id) + b":")
        file.write(orjson.dumps(by_frame, option=_JSON_OPTIONS))
    file.write(b"\n}\n")


def read(path: Path, steps: int) -> LoadedForecasts:
    targets: dict[Hashable, Modes] = {}
    for key, obstacle in _leaves(path, read_json(path, "Write the file again.")):
        try:
            targets[key] = _modes(obstacle, steps)
        except (TypeError, ValueError) as error:
            raise damaged(path, " / ".join(key), error) from None
    return LoadedForecasts(path, targets, _key_of)


def _leaves(
    path: Path, content: Any, key: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], dict[str, Any]]]:
    """Yields each (scenario, time step, obstacle id), and the object that it leads to."""
    if not isinstance(content, dict):
        raise damaged(path, " / ".join(key), "this is not a JSON object")
    if len(key) == 3:
        yield key, content
    else:
        for name, inner in content.items():
            yield from _leaves(path, inner, (*key, name))


def _modes(obstacle: dict[str, Any], steps: int) -> Modes:
    modes = ranked_modes(_array(obstacle, "pos_list", (steps, 2)), np.ones(1))
    if obstacle.get("cov_list") is None:
        return modes
    covariance_m2 = _array(obstacle, "cov_list", (steps, 2, 2))
    if not np.abs(covariance_m2).max() <= MAX_COORDINATE_M**2:
        raise ValueError("a covariance is not finite, or is far wider than any map")
    return modes._replace(covariance_m2=covariance_m2)


def _array(obstacle: dict[str, Any], name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = np.array(obstacle.get(name, ()), np.float64)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, not {shape}")
    return values[None]


def _recognises(path: Path) -> bool:
    return bool(re.match(r'\{".*?":\{"\d+":\{".*?":\{"(pos|cov)_list"', opening_text(path)))


def _key_of(scene: Scene, agent: int, frame: int) -> tuple[str, str, str]:
    return scene.id, str(scene.frame_number(frame)), scene.tracks.ids[agent]


FORMAT = Format(
    write=write, read=read, recognises=_recognises, window=COMMONROAD.window, is_binary=True
)
