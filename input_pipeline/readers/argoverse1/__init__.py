"""Argoverse 1 motion forecasting (Chang et al., 2019): a CSV for each sequence, and two cities."""

import functools
from collections.abc import Collection
from pathlib import Path

from input_pipeline.benchmark import ARGOVERSE_1
from input_pipeline.readers.argoverse1.city_maps import read_city_maps
from input_pipeline.readers.argoverse1.sequences import read_sequence
from input_pipeline.readers.common.folders import file_jobs, find_splits
from input_pipeline.scene import Scene
from input_pipeline.source import Source

_SPLITS = {"train": "train", "val": "val", "test_obs": "test", "test": "test"}


def read(path: Path) -> Source:
    files = find_splits(path, ["*.csv"], _SPLITS)
    maps = read_city_maps(path)
    city = functools.partial(_mapped_city, tuple(maps))
    splits = {
        split: file_jobs(
            paths, functools.partial(read_sequence, needs_future=split in ("train", "val")), city
        )
        for split, paths in files.items()
    }
    return Source(benchmark=ARGOVERSE_1, splits=splits, shared_maps=maps)


def _mapped_city(cities: Collection[str], scene: Scene) -> str:
    return scene.tags["location"] if scene.tags["location"] in cities else ""
