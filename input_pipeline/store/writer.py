"""Writes prepared data. A folder appears under its name only once it is whole."""

import collections
import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.parallel import run_in_order
from input_pipeline.progress import progress_bar
from input_pipeline.readers import open_source
from input_pipeline.source import SceneJob, Source
from input_pipeline.store import records
from input_pipeline.store.destination import check_destination, staging
from input_pipeline.store.map_codec import encode_map
from input_pipeline.store.reader import Store
from input_pipeline.store.records import IndexEntry, Record

_SCENES_PER_SHARD = 4096
_SCENES_PER_WRITE = 32  # TFDS rewrites its metadata with every write.


def prepare(
    format: str,
    source: files.StrPath | None = None,
    *,
    out: files.StrPath,
    scenes: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    overwrite: bool = False,
) -> Store:
    """Converts a data set to the folder that every other command reads.

    Args:
        format: One of `list_available()["formats"]`.
        source: The data set's folder. `simulated` has none.
        scenes: How many scenes to simulate.
        seed: The simulator's seed.
        workers: How many processes convert scenes. By default, one for each core.
        overwrite: Whether other prepared data at `out` may be replaced.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")
    if source is not None and files.is_cloud(source):
        raise InputError(f"{source}: a SOURCE must be a local folder. Copy it here, or mount it.")
    path, out = None if source is None else files.as_path(source), files.as_path(out)
    origin = {"format": format, "source": str(path.resolve()) if path else None}
    check_destination(out, format, overwrite)
    opened = open_source(format, path, scenes=scenes, seed=seed)
    return write_store(opened, out, origin, workers, overwrite)


def write_store(
    source: Source,
    out: Path,
    origin: Mapping[str, str | None],
    workers: int | None = None,
    overwrite: bool = False,
) -> Store:
    """Writes any source. `origin` holds its `format`, and the `source` folder if it has one."""
    with staging(out, overwrite) as stage:
        _write_contents(source, stage, origin, workers)
    return Store(out)


def _write_contents(
    source: Source, folder: Path, origin: Mapping[str, str | None], workers: int | None
) -> None:
    map_digests = _write_shared_maps(source, folder)
    jobs = [
        functools.partial(_convert, split, job, map_digests.get(job.shared_map, ""))
        for split, split_jobs in source.splits.items()
        for job in split_jobs
    ]
    converted = progress_bar(run_in_order(jobs, workers), "Preparing", len(jobs), unit="scene")
    layers = {layer for road_map in source.shared_maps.values() for layer in road_map.layers}
    index: dict[str, list[IndexEntry]] = collections.defaultdict(list)

    def scenes_with_targets() -> Iterator[tuple[str, Record]]:
        for split, record, entry, own_layers in converted:
            if entry.examples:
                index[split].append(entry)
                layers.update(own_layers)
                yield split, record

    with converted:
        _write_records(scenes_with_targets(), folder, f"mfjax_{origin['format']}")
    if not index:
        raise InputError(f"{origin['source']}: no scene has a target. Check that it is whole.")
    for split, entries in index.items():
        with files.replacing(records.index_path(folder, split)) as file:
            file.writelines(json.dumps(dataclasses.asdict(entry)) + "\n" for entry in entries)

    splits = {split: _summarise(entries) for split, entries in index.items()}
    manifest = {
        "format_version": records.FORMAT_VERSION,
        **origin,
        "world_frame": records.WORLD_FRAME,
        "benchmark": {"name": source.benchmark.name, **dataclasses.asdict(source.benchmark.window)},
        "map_layers": sorted(layers),
        "fingerprint": records.digest(
            name + split["fingerprint"] for name, split in splits.items()
        ),
        "splits": splits,
    }
    files.write_json(folder / records.MANIFEST, manifest)


def _write_shared_maps(source: Source, folder: Path) -> dict[str, str]:
    digests = {}
    for name, road_map in source.shared_maps.items():
        encoded, path = encode_map(road_map), records.map_path(folder, name)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(encoded)
        digests[name] = records.digest([encoded])
    return digests


def _convert(
    split: str, job: SceneJob, shared_map_digest: str
) -> tuple[str, Record, IndexEntry, Sequence[str]]:
    scene = job.load()
    record = records.encode_scene(scene, job.shared_map)
    return split, record, IndexEntry.of(scene, record, shared_map_digest), scene.road_map.layers


def _write_records(scenes: Iterator[tuple[str, Record]], folder: Path, name: str) -> None:
    tfds = records.import_tfds()
    identity = tfds.core.DatasetIdentity(
        name=name,
        version=tfds.core.Version(f"{records.FORMAT_VERSION}.0.0"),
        data_dir=str(folder),
        module_name=__name__,
    )
    info = tfds.core.DatasetInfo(
        builder=identity,
        description="Traffic scenes in metres, seconds and radians counter-clockwise from +x.",
        features=records.record_features(),
    )
    writer = tfds.core.SequentialWriter(info, _SCENES_PER_SHARD, file_format="array_record")
    waiting: dict[str, list[Record]] = {}
    for count, (split, record) in enumerate(scenes, 1):
        if split not in waiting:
            writer.initialize_splits([split])
        waiting.setdefault(split, []).append(record)
        if count % _SCENES_PER_WRITE == 0:
            writer.add_examples(waiting)
            waiting = {split: [] for split in waiting}
    writer.add_examples(waiting)
    writer.close_all()


def _summarise(entries: list[IndexEntry]) -> dict[str, Any]:
    tags: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for entry in entries:
        for tag, value in entry.tags.items():
            tags[tag][value] += entry.examples
    return {
        "examples": sum(entry.examples for entry in entries),
        "scenes": len(entries),
        "fingerprint": records.digest(entry.content_digest for entry in entries),
        "examples_by_tag": {tag: dict(sorted(counts.items())) for tag, counts in tags.items()},
    }
