"""Lyft's submission: a CSV row for each target, of offsets from it along the world's axes.

Each row has `timestamp`, `track_id` and three confidences. Unused modes are zeros.
"""

import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import TextIO

import numpy as np

from input_pipeline.benchmark import LYFT
from input_pipeline.errors import InputError
from input_pipeline.scene import Scene
from input_pipeline.tables import Table, read_table
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import Format, ranked_modes, whole_number
from mfjax.formats.loaded import MAX_COORDINATE_M, LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_text
from mfjax.metrics.official.entries import weights_of
from mfjax.metrics.official.lyft import MODES, entry

_KEYS = ["timestamp", "track_id"]
_CONFIDENCES = [f"conf_{mode}" for mode in range(MODES)]
_COORDINATES = [
    f"coord_{axis}{mode}{step}"
    for mode in range(MODES)
    for step in range(LYFT.window.future_steps)
    for axis in "xy"
]
_COLUMNS = _KEYS + _CONFIDENCES + _COORDINATES


def write(forecasts: Iterable[SceneForecast], file: TextIO) -> None:
    file.write(",".join(_COLUMNS) + "\n")
    for forecast in map(entry, forecasts):
        scene, weights = forecast.scene, weights_of(forecast)
        for row, (agent, frame) in enumerate(scene.targets.tolist()):
            offsets_m = forecast.xy_m[row] - scene.tracks.xy_m[agent, frame]
            cells = [
                *map(str, _key_of(scene, agent, frame)),
                *(f"{weight:.9g}" for weight in weights[row].tolist()),
                *(f"{offset_m:.6f}" for offset_m in offsets_m.ravel().tolist()),
            ]
            file.write(",".join(cells) + "\n")


def read(path: Path, steps: int) -> LoadedForecasts:
    table = read_table(path, _COLUMNS)
    weights = np.stack([table.numbers(name) for name in _CONFIDENCES], axis=-1)
    offsets_m = np.stack([table.numbers(name, MAX_COORDINATE_M) for name in _COORDINATES], axis=-1)
    offsets_m = offsets_m.reshape(-1, MODES, steps, 2)
    is_used = (weights != 0) | offsets_m.any(axis=(2, 3))
    targets: dict[Hashable, Modes] = {}
    for row, key in enumerate(zip(*(_long_integers(table, name) for name in _KEYS), strict=True)):
        if key in targets:
            raise table.error(row, "this target is given twice. Remove the duplicate.")
        try:
            targets[key] = ranked_modes(offsets_m[row, is_used[row]], weights[row, is_used[row]])
        except ValueError as error:
            raise table.error(row, f"{error}. Correct its confidences.") from None
    return LoadedForecasts(path, targets, _key_of, _to_world)


def _long_integers(table: Table, name: str) -> list[int]:
    """Reads them from the text, since a float64 cannot hold a time in nanoseconds."""
    texts = table.columns[name].to_pylist()
    for row, text in enumerate(texts):
        if not re.fullmatch(r"[0-9]{1,20}", text):
            raise table.error(row, f"{name} is {text[:40]!r}. Write it as an integer, in full.")
    return [int(text) for text in texts]


def _recognises(path: Path) -> bool:
    return bool(re.match(r"\W*timestamp\W*track_id\W*conf_0", opening_text(path)))


def _key_of(scene: Scene, agent: int, frame: int) -> tuple[int, int]:
    if not scene.frame_ids:
        raise InputError(
            f"Scene {scene.id} has no Lyft timestamps, by which a submission names its targets. "
            "Use data prepared with the format lyft, or use CSV."
        )
    return (
        whole_number(scene.frame_ids[frame], "timestamp", "lyft"),
        whole_number(scene.tracks.ids[agent], "track id", "lyft"),
    )


def _to_world(scene: Scene, agent: int, frame: int, offsets_m: np.ndarray) -> np.ndarray:
    return offsets_m + scene.tracks.xy_m[agent, frame]


FORMAT = Format(
    write=write,
    read=read,
    recognises=_recognises,
    hint=rb"[^\n]*coord_x00",
    window=LYFT.window,
)
