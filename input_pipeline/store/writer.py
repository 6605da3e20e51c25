"""Writes prepared data. A folder appears under its name only once it is whole."""

import dataclasses
import functools
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.parallel import run_in_order
from input_pipeline.progress import progress_bar
from input_pipeline.readers import open_source, own
from input_pipeline.road_map import RoadMap
from input_pipeline.source import SceneJob, Source
from input_pipeline.store import records, shards
from input_pipeline.store.beam import BeamShardWriter
from input_pipeline.store.destination import Stage, check_destination, staging
from input_pipeline.store.index_writer import IndexWriter
from input_pipeline.store.map_codec import encode_map
from input_pipeline.store.reader import Store
from input_pipeline.store.shards import Converter, Shard, ShardName
from input_pipeline.store.tfds_metadata import TfdsMetadata

logger = logging.getLogger(__name__)

# Writes a source's shards, and gives them in order.
ShardWriter = Callable[[Source, Converter, Stage], Iterable[Shard]]


def prepare(
    format: str | own.Reader,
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
    runner: str | None = None,
    pipeline_options: Sequence[str] = (),
) -> Store:
    """Converts a data set to the folder that every other command reads.

    `out` opens only once it is whole. An interrupted run leaves at most a hidden folder, which the
    next run removes, and preparing the same data again mends any damage. Scenes without targets are
    left out. A test split without futures keeps its targets, so it can be forecast but not scored.

    A source may hold only some of its splits. In `argoverse1`, `argoverse2`, `commonroad` and
    `shifts`, a subfolder without an official name is a split of its own name, and files that lie
    directly in the source form the split `all`.

    Skipped files are logged, and `inspect` lists them with their reasons. A damaged file that all
    scenes need, such as a city's map, is always an error. Hidden files are passed over, and XML
    that declares entities is refused. Two kinds of cut leave a well-formed file, and so go
    unnoticed: one after the target's last row of an Argoverse 1 CSV, and one exactly between two of
    the last top-level fields of a protobuf message.

    A text file may have 2 GiB, except for nuScenes' tables, which are streamed. Tables of tracks
    are all held in memory at once. Of the benchmarks from Argoverse to Waymo, only the shared maps
    and the scenes that are being converted are.

    Args:
        format: One of `list_available()["formats"]`, or a reader of your own: a function, or its
            name as `MODULE:FUNCTION`, that takes `source` and returns each split's scenes. It needs
            `history_s`, `future_s` and `rate_hz`.
        source: The data set's folder. The simulators have none, and for `waymo` and the formats
            that are tables it may be a file.
        scenes: How many scenes to simulate.
        seed: The simulator's seed.
        workers: How many processes convert scenes. By default, one for each core.
        overwrite: Whether other prepared data at `out` may be replaced.
        targets: For `argoverse2`: `focal`, the default, or `scored` for the multi-agent task.
        skip_bad: Whether a cut-off or foreign scene file is listed and left out. Otherwise it is an
            error.
        columns: For `csv` and the other tables, as are all down to `val_share`: the table's name
            for a column, where it is an unusual one, as in `{"x": "east"}`.
        units: The units of columns that are not in seconds, metres and radians: `{"time": "ms"}`.
        map: A map's file or a `RoadMap`, in place of the one that the layout finds.
        rate_hz: The rate to resample to. By default the table's own.
        history_s: How much past a model sees. By default 2 s.
        future_s: How far ahead it forecasts. By default 3 s.
        split_by: `scene` or `time`. By default `scene`, if there are several.
        val_share: The share that becomes `val`. By default 0.2.
        runner: The Apache Beam runner that writes the shards, such as `DataflowRunner`. By default
            this machine does, without Beam. The result is the same, byte for byte. Workers need the
            same mfjax, the source at the same path, and an `out` that they share. A shard is tried
            three times. nuScenes and tables are still parsed here.
        pipeline_options: Beam's own flags, as in `["--region=europe-west4"]`.
    """
    is_own = callable(format) or ":" in str(format)
    if is_own and workers is None and runner is None:
        workers = 1  # Its scenes are loaded in this process already.
    write_shards = _shard_writer(workers, runner, pipeline_options)
    if source is not None and files.is_cloud(source):
        raise InputError(f"{source}: a SOURCE must be a local folder. Copy it here, or mount it.")
    path, out = None if source is None else files.as_path(source), files.as_path(out)
    if path and runner:
        path = path.absolute()  # Workers start in a folder of their own.
    name = own.FORMAT if is_own else str(format)
    check_destination(out, name, overwrite)

    window: dict[str, Any] = {"rate_hz": rate_hz, "history_s": history_s, "future_s": future_s}
    options: dict[str, Any] = {"scenes": scenes, "seed": seed, "targets": targets, "map": map}
    options |= {"columns": columns, "units": units, "split_by": split_by, "val_share": val_share}
    if not is_own:
        opened = open_source(name, path, **options, **window)
    elif stray := [key for key, value in options.items() if value not in (None, {})]:
        raise InputError(f"A reader of your own takes no {' and no '.join(stray)}. Leave that out.")
    else:
        opened, name = own.open_own(format, path, **window)
    origin = {"format": name, "source": str(path.resolve()) if path else None}
    return _write(opened, out, origin, write_shards, overwrite, skip_bad)


def write_store(
    source: Source,
    out: Path,
    origin: Mapping[str, str | None],
    workers: int | None = None,
    overwrite: bool = False,
    skip_bad: bool = False,
) -> Store:
    """Writes any source. `origin` holds its `format`, and the `source` folder if it has one."""
    if not re.fullmatch(r"[\w-]+", format := str(origin["format"]), re.ASCII):
        raise InputError(f"{format!r} cannot name a format. Use letters, digits, - and _.")
    check_destination(out, format, overwrite)
    origin = {"format": format, "source": origin.get("source")}
    return _write(source, out, origin, _on_this_machine(workers), overwrite, skip_bad)


def _write(
    source: Source,
    out: Path,
    origin: Mapping[str, str | None],
    write_shards: ShardWriter,
    overwrite: bool,
    skip_bad: bool,
) -> Store:
    with staging(out, overwrite) as stage:
        convert = Converter(_write_shared_maps(source, stage.folder), skip_bad)
        _assemble(source, write_shards(source, convert, stage), stage, origin)
    return Store(out)


def _assemble(
    source: Source, written: Iterable[Shard], stage: Stage, origin: Mapping[str, str | None]
) -> None:
    """Numbers the shards that hold anything, and writes what describes them."""
    layers: set[str] = {
        layer for road_map in source.shared_maps.values() for layer in road_map.layers
    }
    metadata, skipped = TfdsMetadata(stage.folder, str(origin["format"])), []
    with IndexWriter(stage.folder) as index:
        for split, path, summary in written:
            for bad in summary.skipped:
                logger.warning("Skipped %s", bad.reason)
                skipped.append(bad)
            if summary.entries:
                stage.adopt(path, metadata.add(split, summary))
                index.add(split, summary)
                layers.update(summary.layers)
    if skipped:
        logger.warning("Skipped %d of %s files as bad.", len(skipped), _count_jobs(source) or "the")
    if not (splits := index.summaries()):
        raise InputError(
            f"{origin['source'] or origin['format']}: no scene has a target. Check that it is "
            "whole, and that its tracks last beyond the horizon of "
            f"{source.benchmark.window.future_s:g} s."
        )

    metadata.write()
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
    files.write_json(stage.folder / records.MANIFEST, manifest)


def _write_shared_maps(source: Source, folder: Path) -> dict[str, str]:
    digests = {}
    for name, road_map in source.shared_maps.items():
        encoded, path = encode_map(road_map), records.map_path(folder, name)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(encoded)
        digests[name] = records.digest([encoded])
    return digests


def _shard_writer(workers: int | None, runner: str | None, options: Sequence[str]) -> ShardWriter:
    if runner is None:
        if options:
            raise InputError("pipeline_options are Beam's. Name a runner, or leave them out.")
        return _on_this_machine(workers)
    if workers is not None:
        raise InputError(
            "--workers is for this machine. With --runner, give Beam's own option, such as "
            "--num_workers or --direct_num_workers."
        )
    return BeamShardWriter(runner, options)


def _on_this_machine(workers: int | None) -> ShardWriter:
    """Workers take a scene or a group at a time, so that even one shard keeps them all busy."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")

    def write_shards(source: Source, convert: Converter, stage: Stage) -> Iterator[Shard]:
        jobs = (functools.partial(_named, convert, group) for group in _groups(source))
        converted = (pair for group in run_in_order(jobs, workers) for pair in group)
        total, path = _count_jobs(source), stage.folder / "shard"
        with progress_bar(converted, "Preparing", total, unit="scene") as results:
            for name, outcomes in shards.by_shard(results):
                yield Shard(name.split, path, shards.write_shard(outcomes, path))

    return write_shards


def _groups(source: Source) -> Iterator[list[tuple[ShardName, SceneJob]]]:
    for name, pairs in itertools.groupby(shards.assign_shards(source), lambda pair: pair[1].group):
        while group := list(itertools.islice(pairs, None if name else 1)):
            yield group


def _named(
    convert: Converter, jobs: list[tuple[ShardName, SceneJob]]
) -> list[tuple[ShardName, Any]]:
    return [(name, convert(job)) for name, job in jobs]


def _count_jobs(source: Source) -> int:
    """Returns 0 if some split cannot say."""
    counts = [len(jobs) for jobs in source.splits.values() if isinstance(jobs, Sized)]
    return sum(counts) if len(counts) == len(source.splits) else 0
