"""Argoverse 2 motion forecasting (Wilson et al., 2021): a table and a map for each scenario."""

import functools
from pathlib import Path

from input_pipeline.benchmark import ARGOVERSE_2
from input_pipeline.errors import unknown_name
from input_pipeline.readers.argoverse2.scenarios import TARGETS, read_scenario
from input_pipeline.readers.common.folders import file_jobs, find_splits
from input_pipeline.source import Source

_SPLITS = {"train": "train", "val": "val", "test": "test"}


def read(path: Path, targets: str = "focal") -> Source:
    if targets not in TARGETS:
        raise unknown_name("targets", targets, TARGETS)
    load = functools.partial(read_scenario, targets=targets)
    files = find_splits(path, ["*.parquet"], _SPLITS, scene_depth=1)
    splits = {split: file_jobs(paths, load) for split, paths in files.items()}
    return Source(benchmark=ARGOVERSE_2, splits=splits)
