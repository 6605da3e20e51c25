"""Argoverse 1 motion forecasting (Chang et al., 2019): a CSV for each sequence, and two cities.

The source holds `{train,val,test_obs}/data/`, which become `train`, `val` and `test`, and
`map_files/` from `hd_maps.tar.gz`. Without that, the scenes have no map.

- The target is the `AGENT` at frame 19. The scene id is the file's stem, and the tag `location` is
  `MIA` or `PIT`.
- Time is the first timestamp plus 0.1 s a step. The real steps are far from even, but the benchmark
  goes by step.
- The files give no class or size, so every agent is `UNKNOWN`, 4.5 by 2 m. Speed and heading come
  from the positions, so the heading of an agent that has never moved means nothing.
- The map has linked lanes, and the official `.npy` raster as its drivable area. Without the raster,
  that is the lanes, 3.8 m wide, which leave out car parks and verges. The off-road rate and
  `argoverse_dac_6` are then not the official ones.

Counts and positions are checked on 3,900 sequences and both vector maps. The official kit is not on
PyPI. The raster and `test_obs` are tested on files written to the specification.
"""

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
