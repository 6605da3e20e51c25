"""Argoverse 2 motion forecasting (Wilson et al., 2021): a table and a map for each scenario.

The source holds `{train,val,test}/ID/`. If `av2_mf_*_test_annotations.parquet` lies beside the
splits, `test` gets its futures. The tag is `location`.

- The target is the focal track at frame 49. `--targets scored` adds the scored tracks of the
  multi-agent task.
- Headings and speeds are the files' own, and sizes go by class. `vehicle` is `CAR`. Riderless
  bicycles, and static, background and construction objects, are `OBJECT`.
- The map has the drivable area, crossings, white and yellow lines, and linked lanes. Links to lanes
  outside the scenario's map are dropped. Centrelines are the file's own; the av2 kit averages the
  boundaries instead, which on the samples differs by under 0.25 m.

States, targets, lanes, links and areas are checked against av2 0.3.6 on four scenarios.
"""

import functools
from pathlib import Path

from input_pipeline.benchmark import ARGOVERSE_2
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.readers.argoverse2.annotations import find_annotations, with_annotations
from input_pipeline.readers.argoverse2.scenarios import TARGETS, map_path, read_scenario
from input_pipeline.readers.common.folders import file_jobs, find_splits
from input_pipeline.scene import Scene
from input_pipeline.source import Source

_SPLITS = {"train": "train", "val": "val", "test": "test"}


def read(path: Path, targets: str = "focal") -> Source:
    if targets not in TARGETS:
        raise unknown_name("targets", targets, TARGETS)
    files = _find_scenarios(path)
    annotations = find_annotations(path, targets) if "test" in files else None
    splits = {}
    for split, paths in files.items():
        load = functools.partial(_load, targets, annotations if split == "test" else None)
        splits[split] = file_jobs(paths, load)
    return Source(benchmark=ARGOVERSE_2, splits=splits)


def _find_scenarios(root: Path) -> dict[str, list[str]]:
    """Leaves out other tables. A scenario under another name is known by the map beside it."""
    splits = {}
    for split, names in find_splits(root, ["*.parquet"], _SPLITS, scene_depth=1).items():
        if scenarios := [name for name in names if _is_scenario(Path(name))]:
            splits[split] = scenarios
    if not splits:
        raise InputError(
            f"{root}: no file in or below it is called scenario_*.parquet. "
            "Check the format, and name the folder into which the data set was unpacked."
        )
    return splits


def _is_scenario(path: Path) -> bool:
    return path.name.startswith("scenario_") or map_path(path).is_file()


def _load(targets: str, annotations: Path | None, path: Path) -> Scene:
    scene = read_scenario(path, targets)
    return with_annotations(scene, annotations) if annotations else scene
