"""`score`: the metrics of a forecast file, from any source. It needs no JAX."""

import tempfile
from pathlib import Path
from typing import Any

from input_pipeline.benchmark import NUSCENES
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.files import StrPath, as_path, is_cloud
from input_pipeline.readers.nuscenes import find_versions
from input_pipeline.readers.nuscenes.splits import SPLITS_OF_VERSION
from input_pipeline.store.reader import Selection, Store, Where
from input_pipeline.store.records import digest
from input_pipeline.store.writer import prepare
from mfjax.evaluation.moving_targets import MovingSelection
from mfjax.formats import nuscenes
from mfjax.formats.forecast_files import read_forecasts
from mfjax.formats.loaded import LoadedForecasts
from mfjax.metrics.devkit import devkit_metrics, require_devkit
from mfjax.metrics.summary import summarise


def score(
    file: StrPath,
    *,
    data: StrPath,
    split: str,
    where: Where = None,
    official: bool = False,
    moving_only: bool = False,
) -> dict[str, Any]:
    """Returns the metrics of a forecast CSV or a benchmark's submission, which must be complete.

    The content tells the format. The whole file is read into memory, and must have every step of
    every target.

    Args:
        data: A folder written by `prepare`. With `official`, also a native nuScenes folder.
        where: `TAG=PATTERN` conditions that select the scenes to score.
        official: Whether the nuScenes devkit does the scoring. It loads every table into memory,
            which on trainval has exhausted 16 GB machines.
        moving_only: Whether to leave out the targets that stand still at their present.
    """
    file, data = as_path(file), as_path(data)
    if official and not is_cloud(data) and (versions := find_versions(data)):
        return _score_on_native(file, data, versions, split, where, moving_only)
    store = Store(data)
    root = _native_root(store) if official else None
    scenes = _select(store, split, where, moving_only)
    return _score(read_forecasts(file, store.benchmark.window), scenes, root)


def describe_targets(scenes: Selection) -> dict[str, Any]:
    """Says what was scored. Results compare only if their fingerprints are equal."""
    is_moving_only = isinstance(scenes, MovingSelection)
    return {
        "benchmark": scenes.store.benchmark.name,
        "split": scenes.split,
        "scenes": len(scenes),
        "targets_fingerprint": digest(sorted(scenes.targets_digests) + ["moving"] * is_moving_only),
        **({"moving_only": True} if is_moving_only else {}),
    }


def _select(store: Store, split: str, where: Where, moving_only: bool) -> Selection:
    scenes = store.select(split, where)
    return MovingSelection.of(scenes) if moving_only else scenes


def _score(loaded: LoadedForecasts, scenes: Selection, devkit_root: Path | None) -> dict[str, Any]:
    if devkit_root:
        records = list(nuscenes.records(loaded.match(scenes)))
        metrics = devkit_metrics(records, devkit_root, scenes.split)
    else:
        metrics = summarise(loaded.match(scenes), scenes.store.benchmark.name)
    future_s = scenes.store.benchmark.window.future_s
    return {**describe_targets(scenes), "future_s": future_s, **metrics}


def _score_on_native(
    file: Path, data: Path, versions: list[Path], split: str, where: Where, moving_only: bool
) -> dict[str, Any]:
    """Checks what it can before the conversion, which takes a while on trainval."""
    require_devkit()
    folders = {name: folder for folder in versions for name in SPLITS_OF_VERSION[folder.name]}
    if split not in folders:
        raise unknown_name("split", split, folders, data)
    loaded = read_forecasts(file, NUSCENES.window)
    with tempfile.TemporaryDirectory() as scratch:
        store = prepare("nuscenes", folders[split], out=scratch)
        return _score(loaded, _select(store, split, where, moving_only), folders[split].parent)


def _native_root(store: Store) -> Path:
    source = store.describe()["source"]
    if store.format != "nuscenes" or not (versions := find_versions(Path(source))):
        raise InputError(
            f"{store.path}: the devkit scores only on the native nuScenes download, and this was "
            "not prepared from one that is still there. Give that folder as --data."
        )
    require_devkit()
    return versions[0].parent
