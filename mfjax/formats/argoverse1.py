"""Argoverse 1's submission: HDF5 with a row of sequence, x, y and probability for each step.

It is the default for `.h5` and `.hdf5`, and its dataset is `argoverse_forecasting`. `score` also
takes it without probabilities.
"""

from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from input_pipeline.benchmark import ARGOVERSE_1
from input_pipeline.scene import Scene
from mfjax.data.forecast import SceneForecast
from mfjax.formats.base import (
    Format,
    damaged,
    ranked_modes,
    require_one_target,
    whole_number,
)
from mfjax.formats.loaded import LoadedForecasts, Modes
from mfjax.formats.sniffing import opening_bytes
from mfjax.metrics.official.argoverse import entry
from mfjax.metrics.official.entries import weights_of

_MARK = b"\x89HDF"
_DATASET = "argoverse_forecasting"
_CHUNK = (4096, 4)
_MAX_ROWS = 100_000_000  # Seven times the test split at six modes.


def write(forecasts: Iterable[SceneForecast], file: BinaryIO) -> None:
    import h5py

    with h5py.File(file.name, "w") as hdf:  # By name, because HDF5 reads back what it writes.
        table = hdf.create_dataset(
            _DATASET, (0, 4), np.float64, maxshape=(None, 4), chunks=_CHUNK, compression="gzip"
        )
        for forecast in forecasts:
            rows = _rows(entry(forecast))
            table.resize(len(table) + len(rows), axis=0)
            table[-len(rows) :] = rows


def _rows(forecast: SceneForecast) -> np.ndarray:
    sequence = _key_of(forecast.scene)
    is_mode = forecast.modes >= 0
    x, y = np.moveaxis(forecast.xy_m[is_mode], -1, 0)
    columns = np.broadcast_arrays(sequence, x, y, weights_of(forecast)[is_mode][:, None])
    return np.stack(columns, axis=-1).reshape(-1, 4)


def read(path: Path, steps: int) -> LoadedForecasts:
    import h5py

    try:
        with path.open("rb") as file, h5py.File(file) as hdf:
            blocks = _blocks(hdf.get(_DATASET), steps)
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, "this is not a whole Argoverse 1 submission", error) from None
    order = np.argsort(blocks[:, 0, 0], kind="stable")
    sequences, starts = np.unique(blocks[order, 0, 0], return_index=True)
    targets: dict[Hashable, Modes] = {}
    for sequence, places in zip(sequences.tolist(), np.split(order, starts[1:]), strict=True):
        weights = blocks[places, 0, 3] if blocks.shape[2] == 4 else None
        try:
            # The official scorer scales the probabilities itself.
            targets[sequence] = ranked_modes(blocks[places, :, 1:3], weights, sum_to_1=False)
        except ValueError as error:
            raise damaged(path, f"sequence {sequence:.0f}", error) from None
    return LoadedForecasts(path, targets, _key_of)


def _blocks(table: Any, steps: int) -> np.ndarray:
    """Returns the rows, grouped by mode."""
    if (shape := getattr(table, "shape", None)) is None:
        raise ValueError(f"it has no dataset named {_DATASET}")
    if shape[1:] not in ((3,), (4,)) or shape[0] % steps or not 0 < shape[0] <= _MAX_ROWS:
        raise ValueError(f"its shape is {shape}, not {steps} rows for each mode by 3 or 4 columns")
    blocks = np.asarray(table, np.float64).reshape(-1, steps, shape[1])
    if (blocks[..., 0] != blocks[:, :1, 0]).any():
        raise ValueError(f"the sequence id changes within a mode's {steps} rows")
    return blocks


def _recognises(path: Path) -> bool:
    if not opening_bytes(path).startswith(_MARK):
        return False
    import h5py

    try:
        with path.open("rb") as file, h5py.File(file) as hdf:
            return list(hdf) == [_DATASET]
    except (OSError, RuntimeError):
        return False


def _key_of(scene: Scene, *_: int) -> int:
    require_one_target(scene, "argoverse1")
    return whole_number(scene.id, "scene id", "argoverse1", bits=53)  # It is stored as a float64.


FORMAT = Format(
    write=write,
    read=read,
    recognises=_recognises,
    hint=_MARK,
    window=ARGOVERSE_1.window,
    is_binary=True,
)
