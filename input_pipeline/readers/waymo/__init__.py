"""Waymo Open Motion (Ettinger et al., 2021): TFRecord files of `Scenario` messages.

The source holds `scenario/SPLIT/*.tfrecord-*`, or is one such file. The splits have their official
names, and the tag is `task`. Records are read without TensorFlow, and their checksums are checked.
The `tf_example` form is refused.

The targets are `tracks_to_predict`, or else all who are there. The map has linked lanes, white and
yellow lines, crossings, and the area between the road's edges, to 0.25 m. Traffic lights are kept.

It is checked on Waymo's two test scenarios, against the files' own values and Waymo's scorer.
"""

import collections
import functools
from collections.abc import Iterator
from pathlib import Path

from input_pipeline.benchmark import WAYMO
from input_pipeline.errors import InputError
from input_pipeline.readers.common.folders import find_splits
from input_pipeline.readers.common.parsing import reading
from input_pipeline.readers.waymo.scenarios import read_scenario
from input_pipeline.readers.waymo.tfrecord import is_tfrecord, record_offsets
from input_pipeline.scene import Scene
from input_pipeline.source import LazyJobs, SceneJob, Source

_SPLITS = (
    *("training", "training_20s", "validation", "testing"),
    *("validation_interactive", "testing_interactive"),
)
# Beside `scenario`, the download has the same scenes in other forms.
_OTHER_FORMS = {"tf_example", "lidar", "lidar_and_camera", "occupancy_flow_challenge"}
_PATTERNS = ("*.tfrecord", "*.tfrecords", "*.tfrecord-*[0-9]")


def read(path: Path) -> Source:
    """Takes a folder, or one file."""
    records: dict[str, list[tuple[Path, int]]] = collections.defaultdict(list)
    for split, file in _find_files(path):
        records[split] += [(file, offset) for offset in _offsets(file)]
    splits = {
        split: LazyJobs(functools.partial(_job, split.endswith("_interactive")), keys)
        for split, keys in records.items()
    }
    return Source(benchmark=WAYMO, splits=splits)


def is_waymo(path: Path) -> bool:
    """Whether a file is a TFRecord, or is named like one."""
    with reading(path, "a file"):
        return any(map(path.match, (*_PATTERNS, "*.tfrecord*.gz"))) or is_tfrecord(path)


def read_scenes(path: Path) -> Iterator[Scene]:
    """Yields a file's scenarios one at a time."""
    source = read(path)
    for split in source.splits:
        yield from source.scenes(split)


def _find_files(path: Path) -> list[tuple[str, Path]]:
    """Returns each file with its split, which an official file's name gives wherever it lies."""
    if path.is_file():
        found = {path.parent.name if path.parent.name in _SPLITS else "all": [str(path)]}
    else:
        found = find_splits(path, _PATTERNS, {split: split for split in _SPLITS})
    files = [
        (stem if (stem := file.name.partition(".")[0]) in _SPLITS else split, file)
        for split, names in found.items()
        for file in map(Path, names)
        if _OTHER_FORMS.isdisjoint(file.relative_to(path).parts)
    ]
    if not files:
        raise InputError(
            f"{path}: it has no `scenario` folder, the only form that is read. Add it."
        )
    return files


def _offsets(file: Path) -> list[int]:
    with reading(file, "a TFRecord"):
        return list(record_offsets(file))


def _job(is_interactive: bool, record: tuple[Path, int]) -> SceneJob:
    file, offset = record
    load = functools.partial(read_scenario, file, offset, is_interactive)
    return SceneJob(load, file=f"{file}, from byte {offset}" if offset else str(file))
