"""The file of Zamora and Yang's competition: a row for each sequence, with x and y alternating.

It is for Argoverse 1, and holds the first mode under the header `ID,v1,...,v60`.
"""

import csv
import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import TextIO

import numpy as np

from input_pipeline.benchmark import ARGOVERSE_1
from input_pipeline.scene import Scene
from input_pipeline.tables import as_spreadsheet_text, read_table
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import Format, require_one_target
from mfjax.formats.loaded import MAX_COORDINATE_M, LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_text

_VALUES = [f"v{place + 1}" for place in range(2 * ARGOVERSE_1.window.future_steps)]


def write(forecasts: Iterable[SceneForecast], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["ID", *_VALUES])
    for forecast in forecasts:
        cells = (f"{value:.6f}" for value in forecast.xy_m[0, 0].flat)
        writer.writerow([as_spreadsheet_text(_key_of(forecast.scene)), *cells])


def read(path: Path, steps: int) -> LoadedForecasts:
    table = read_table(path, ["id", *_VALUES])
    xy_m = np.stack([table.numbers(name, MAX_COORDINATE_M) for name in _VALUES], axis=-1)
    names, places = table.labels("id")
    targets: dict[Hashable, Modes] = {}
    for row, place in enumerate(places):
        if names[place] in targets:
            raise table.error(row, "this ID is given twice. Remove the duplicate.")
        targets[names[place]] = Modes(xy_m[row].reshape(1, steps, 2), np.ones(1))
    return LoadedForecasts(path, targets, _key_of)


def _recognises(path: Path) -> bool:
    return bool(re.match(r"\W*id\W*v1\W*v2\W*v3", opening_text(path)))


def _key_of(scene: Scene, *_: int) -> str:
    require_one_target(scene, "kaggle")
    return scene.id


FORMAT = Format(write=write, read=read, recognises=_recognises, window=ARGOVERSE_1.window)
