"""Writes prepared data. A folder appears under its name only once it is whole."""

import dataclasses
import functools
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.parallel import run_in_order
from input_pipeline.progress import progress_bar
from input_pipeline.readers import open_source
from input_pipeline.road_map import RoadMap
from input_pipeline.source import SceneJob, Source
from input_pipeline.store import records
from input_pipeline.store.destination import check_destination, staging
from input_pipeline.store.index_writer import IndexWriter
from input_pipeline.store.map_codec import encode_map
from input_pipeline.store.reader import Store
from input_pipeline.store.records import IndexEntry, Record
from input_pipeline.store.split_names import tfds_split

logger = logging.getLogger(__name__)

_SCENES_PER_SHARD = 4096
_SCENES_PER_WRITE = 32  # TFDS rewrites its metadata with every write.


class _Converted(NamedTuple):
    split: str
    record: Record
    entry: IndexEntry
    own_layers: Sequence[str]


class _BadFile(NamedTuple):
    file: str
    reason: str


def prepare(
    format: str,
    source: files.StrPath | None = None,
    *,
    out: files.StrPath,
    scenes: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    targets: str | None = None,
    skip_bad: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    map: files.StrPath | RoadMap | None = None,
    rate_hz: float | None = None,
    history_s: float | None = None,
    future_s: float | None = None,
    split_by: str | None = None,
    val_share: float | None = None,
) -> Store:
    """Converts a data set to the folder that every other command reads.

    Args:
        format: One of `list_available()["formats"]`.
        source: The data set's folder. `simulated` has none, and for `csv` it may be a file.
        scenes: How many scenes to simulate.
        seed: The simulator's seed.
        workers: How many processes convert scenes. By default, one for each core.
        overwrite: Whether other prepared data at `out` may be replaced.
        targets: For `argoverse2`: `focal`, the default, or `scored` for the multi-agent task.
        skip_bad: Whether a cut-off or foreign scene file is listed and left out. Otherwise it
            is an error.
        columns: For `csv`, as are all that follow: the table's name for a column, where it is an
            unusual one, as in `{"x": "east"}`.
        units: Those of columns that are not in seconds, metres and radians: `{"time": "ms"}`.
        map: A GeoJSON file in the table's coordinates.
        rate_hz: The rate to resample to. By default the table's own.
        history_s: How much past a model sees. By default 2 s.
        future_s: How far ahead it forecasts. By default 3 s.
        split_by: `scene` or `time`. By default `scene`, if there are several.
        val_share: The share that becomes `val`. By default 0.2.
    """
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")
    if source is not None and files.is_cloud(source):
        raise InputError(f"{source}: a SOURCE must be a local folder. Copy it here, or mount it.")
    path, out = None if source is None else files.as_path(source), files.as_path(out)
    origin = {"format": format, "source": str(path.resolve()) if path else None}
    check_destination(out, format, overwrite)
    opened = open_source(
        format,
        path,
        scenes=scenes,
        seed=seed,
        targets=targets,
        columns=columns,
        units=units,
        map=map,
        rate_hz=rate_hz,
        history_s=history_s,
        future_s=future_s,
        split_by=split_by,
        val_share=val_share,
    )
    return write_store(opened, out, origin, workers, overwrite, skip_bad)


def write_store(
    source: Source,
    out: Path,
    origin: Mapping[str, str | None],
    workers: int | None = None,
    overwrite: bool = False,
    skip_bad: bool = False,
) -> Store:
    """Writes any source. `origin` holds its `format`, and the `source` folder if it has one."""
    with staging(out, overwrite) as stage:
        _write_contents(source, stage, origin, workers, skip_bad)
    return Store(out)


def _write_contents(
    source: Source,
    folder: Path,
    origin: Mapping[str, str | None],
    workers: int | None,
    skip_bad: bool,
) -> None:
    map_digests = _write_shared_maps(source, folder)
    jobs = (
        functools.partial(_convert, split, job, map_digests, skip_bad)
        for split, split_jobs in source.splits.items()
        for job in split_jobs
    )
    total = sum(map(len, source.splits.values()))
    outcomes = progress_bar(run_in_order(jobs, workers), "Preparing", total, unit="scene")
    layers = {layer for road_map in source.shared_maps.values() for layer in road_map.layers}
    skipped: list[_BadFile] = []

    def scenes_with_targets(index: IndexWriter) -> Iterator[tuple[str, Record]]:
        for outcome in outcomes:
            if isinstance(outcome, _BadFile):
                logger.warning("Skipped %s", outcome.reason)
                skipped.append(outcome)
            elif outcome.entry.examples:
                index.add(outcome.split, outcome.entry)
                layers.update(outcome.own_layers)
                yield tfds_split(outcome.split), outcome.record

    with outcomes, IndexWriter(folder) as index:
        _write_records(scenes_with_targets(index), folder, f"mfjax_{origin['format']}")
    if skipped:
        logger.warning("Skipped %d of %d files as bad.", len(skipped), total)
    if not (splits := index.summaries()):
        raise InputError(
            f"{origin['source']}: no scene has a target. Check that it is whole, and that its "
            f"tracks last beyond the horizon of {source.benchmark.window.future_s:g} s."
        )

    manifest: dict[str, Any] = {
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
    if skipped:
        manifest["skipped"] = [bad._asdict() for bad in skipped]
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
    split: str, job: SceneJob, map_digests: Mapping[str, str], skip_bad: bool
) -> _Converted | _BadFile:
    try:
        scene = job.load()
    except InputError as error:
        if not job.file:
            raise
        if skip_bad:
            return _BadFile(job.file, str(error))
        raise InputError(f"{error} To go on without bad files, add --skip-bad.") from None
    map_name = job.map_name(scene)
    record = records.encode_scene(scene, map_name)
    entry = IndexEntry.of(scene, record, map_digests.get(map_name, ""))
    return _Converted(split, record, entry, scene.road_map.layers)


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
