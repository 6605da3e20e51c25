"""`score`: the metrics of a forecast file, from any source. It needs no JAX."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath
from input_pipeline.readers.nuscenes import find_versions
from input_pipeline.store.reader import Selection, Store, Where
from input_pipeline.store.records import digest
from input_pipeline.store.writer import prepare
from mfjax.metrics.devkit import devkit_metrics, require_devkit
from mfjax.metrics.summary import summarise
from mfjax.serving import nuscenes_submission
from mfjax.serving.forecast_files import read_forecasts


def score(
    file: StrPath, *, data: StrPath, split: str, where: Where = None, official: bool = False
) -> dict[str, Any]:
    """Returns the metrics of a forecast CSV or a nuScenes submission, which must be complete.

    Args:
        data: A folder written by `prepare`. With `official`, also a native nuScenes folder.
        where: `TAG=PATTERN` conditions that select the scenes to score.
        official: Whether the nuScenes devkit does the scoring.
    """
    if official:
        require_devkit()
    with _opened(Path(data), official) as store:
        scenes, window = store.select(split, where), store.benchmark.window
        forecasts = read_forecasts(Path(file), window.future_steps).match(scenes)
        if official:
            records = list(nuscenes_submission.records(forecasts))
            metrics = devkit_metrics(records, _native_root(store), split)
        else:
            metrics = summarise(forecasts)
    return {**describe_targets(scenes), "future_s": window.future_s, **metrics}


def describe_targets(scenes: Selection) -> dict[str, Any]:
    """Says what was scored. Results compare only if their fingerprints are equal."""
    return {
        "benchmark": scenes.store.benchmark.name,
        "split": scenes.split,
        "scenes": len(scenes),
        "fingerprint": digest(sorted(scenes.targets_digests)),
    }


@contextlib.contextmanager
def _opened(data: Path, official: bool) -> Iterator[Store]:
    if official and find_versions(data):
        with tempfile.TemporaryDirectory() as folder:
            yield prepare("nuscenes", data, out=Path(folder) / "data")
        return
    store = Store(data)
    if official:
        _native_root(store)
    yield store


def _native_root(store: Store) -> Path:
    source = store.describe()["source"]
    if store.format != "nuscenes" or not (versions := find_versions(Path(source))):
        raise InputError(
            f"{store.path}: the devkit scores only on the native nuScenes download, and this was "
            "not prepared from one that is still there. Give that folder as --data."
        )
    return versions[0].parent
