"""Argoverse 2's submission: Parquet with a row for each scenario, track and mode.

It is the default for `.parquet`.
"""

import collections
import itertools
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from input_pipeline.benchmark import ARGOVERSE_2
from input_pipeline.scene import Scene
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import Format, damaged, ranked_modes
from mfjax.formats.loaded import LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_bytes
from mfjax.metrics.official.argoverse import entry
from mfjax.metrics.official.entries import weights_of

_MARK = b"PAR1"
_AXES = ("predicted_trajectory_x", "predicted_trajectory_y")
_SCHEMA = pa.schema(
    {
        "scenario_id": pa.string(),
        "track_id": pa.string(),
        "probability": pa.float64(),
        **dict.fromkeys(_AXES, pa.list_(pa.float64())),
    }
)
_ROWS_PER_GROUP = 8192


def write(forecasts: Iterable[SceneForecast], file: BinaryIO) -> None:
    import pyarrow.parquet

    rows = (row for forecast in forecasts for row in _rows(entry(forecast)))
    with pyarrow.parquet.ParquetWriter(file, _SCHEMA) as writer:
        while group := list(itertools.islice(rows, _ROWS_PER_GROUP)):
            writer.write_table(pa.table(list(zip(*group, strict=True)), schema=_SCHEMA))


def _rows(forecast: SceneForecast) -> Iterator[tuple[Any, ...]]:
    weights = weights_of(forecast)
    for row, mode in np.argwhere(forecast.modes >= 0):
        key = _key_of(forecast.scene, *forecast.scene.targets[row])
        yield *key, weights[row, mode], *forecast.xy_m[row, mode].T


def read(path: Path, steps: int) -> LoadedForecasts:
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            table = _checked(pyarrow.parquet.ParquetFile(file).read(), steps)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise damaged(path, "this is not a whole Argoverse 2 submission", error) from None
    xy_m = np.stack([pc.list_flatten(table[axis]).to_numpy() for axis in _AXES], axis=-1)
    xy_m, weights = xy_m.reshape(-1, steps, 2), table["probability"].to_numpy()
    rows = collections.defaultdict(list)
    keys = zip(table["scenario_id"].to_pylist(), table["track_id"].to_pylist(), strict=True)
    for row, key in enumerate(keys):
        rows[key].append(row)
    targets: dict[Hashable, Modes] = {}
    for (scenario, track), own in rows.items():
        try:
            targets[scenario, track] = ranked_modes(xy_m[own], weights[own])
        except ValueError as error:
            raise damaged(path, f"scenario {scenario}, track {track}", error) from None
    return LoadedForecasts(path, targets, _key_of)


def _checked(table: pa.Table, steps: int) -> pa.Table:
    if missing := [name for name in _SCHEMA.names if name not in table.column_names]:
        raise ValueError(f"it has no column named {', '.join(missing)}")
    table = table.select(_SCHEMA.names).cast(_SCHEMA)
    if any(column.null_count for column in table.columns):
        raise ValueError("a cell is empty")
    if any((pc.list_value_length(table[axis]).to_numpy() != steps).any() for axis in _AXES):
        raise ValueError(f"a trajectory does not have {steps} steps")
    return table


def _recognises(path: Path) -> bool:
    if not opening_bytes(path).startswith(_MARK):
        return False
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            return pyarrow.parquet.read_schema(file).names == _SCHEMA.names
    except (OSError, pa.ArrowException):
        return False


def _key_of(scene: Scene, agent: int, frame: int) -> tuple[str, str]:
    return scene.id, scene.tracks.ids[agent]


FORMAT = Format(
    write=write,
    read=read,
    recognises=_recognises,
    hint=_MARK,
    window=ARGOVERSE_2.window,
    is_binary=True,
)
