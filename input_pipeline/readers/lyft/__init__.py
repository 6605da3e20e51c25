"""Lyft Level 5 prediction (Houston et al., 2020): a zarr store for each split, and one map.

The source holds `scenes/*.zarr`, whose stems name the splits, `semantic_map/` and `meta.json`.
Stores are read a chunk at a time, without the zarr library. The tag is `location`.

- The scene id is the host and the first timestamp. The recording car has the id `ego`.
- A row counts only if its road-user labels add up to over 0.5, which drops the `unknown` clutter.
  An agent's class is that of its first such row. Speeds come from the positions.
- A training target is within 50 m of the recording car and steadily tracked for 10 frames before
  and 1 after, as in l5kit. Many futures are therefore short.
- `mask.npz` gives the targets of the `test.zarr` beside it, or of the only store beside it, as in
  l5kit's chopped folders. Their futures come from `gt.csv`.
- The map has linked lanes, which are the drivable area, crossings, and dividers where a lane change
  is allowed.

States, targets, lanes, links and crossings are checked against l5kit 1.5.0 on one scene. The map
and the mask have met no real file, and are tested on files written to the specification.
"""

import functools
import logging
from collections.abc import Sequence
from pathlib import Path

from input_pipeline.benchmark import LYFT
from input_pipeline.errors import InputError
from input_pipeline.readers.common.folders import split_name, walk
from input_pipeline.readers.lyft.scenes import LOCATION, read_scene
from input_pipeline.readers.lyft.semantic_map import read_semantic_map
from input_pipeline.readers.lyft.zarr import ZarrArray
from input_pipeline.road_map import RoadMap
from input_pipeline.source import LazyJobs, SceneJob, Source

logger = logging.getLogger(__name__)


def read(path: Path) -> Source:
    stores = [folder for folder, _ in walk(path, ".zarr") if folder.suffix == ".zarr"]
    if not stores:
        raise InputError(
            f"{path}: it holds no .zarr folder. Name the one that holds scenes and semantic_map."
        )
    road_map = _find_map(path)
    maps = {LOCATION: road_map} if road_map.layers else {}
    splits = {}
    for store in stores:
        job = functools.partial(_job, store, _find_mask(store, stores), LOCATION if maps else "")
        splits[_split_of(store, stores)] = LazyJobs(job, range(len(ZarrArray(store / "scenes"))))
    return Source(benchmark=LYFT, splits=splits, shared_maps=maps)


def _job(store: Path, mask: Path | None, shared_map: str, index: int) -> SceneJob:
    load = functools.partial(read_scene, store, index, mask)
    return SceneJob(load, shared_map, file=f"{store}, scene {index}")


def _split_of(store: Path, stores: Sequence[Path]) -> str:
    """A store's stem, or if l5kit's chopped copy has the same one, its folder's name as well."""
    is_shared = sum(other.stem == store.stem for other in stores) > 1
    is_original = not is_shared or store.parent.name == "scenes"
    return split_name(store.stem if is_original else f"{store.parent.name}_{store.stem}")


def _find_mask(store: Path, stores: Sequence[Path]) -> Path | None:
    """`mask.npz` belongs to the `test.zarr` beside it, or else to the only store beside it."""
    mask = store.with_name("mask.npz")
    if store.stem == "test" and not mask.is_file():
        raise InputError(
            f"{mask}: this list of {store.name}'s targets is missing. "
            "Copy it from the competition's download."
        )
    is_alone = sum(other.parent == store.parent for other in stores) == 1
    return mask if mask.is_file() and (store.stem == "test" or is_alone) else None


def _find_map(root: Path) -> RoadMap:
    for folder in (root, *root.resolve().parents[:2]):
        for path in (folder / "semantic_map" / "semantic_map.pb", folder / "semantic_map.pb"):
            if path.is_file():
                beside = path.with_name("meta.json")
                meta = beside if beside.is_file() else folder / "meta.json"
                if not (road_map := read_semantic_map(path, meta)).layers:
                    logger.warning("%s places no lane in the world, so there is no map.", path)
                return road_map
    logger.warning("%s has no semantic_map/semantic_map.pb, so there is no map.", root)
    return RoadMap()
