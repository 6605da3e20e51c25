"""Shifts vehicle motion prediction (Malinin et al., 2021): a protobuf message for each scene.

The source holds `{train,development,evaluation}_pb/`. The tags are `location`, `domain`,
`day_time`, `season`, `sun_phase` and `precipitation`.

- The targets are the prediction requests at frame 24. As in the official loader, a request is
  dropped if its track is missing from a future step. One that is unseen at the present is placed
  from its past, though its submission uses the official, interpolated frame.
- The recording car has the id `ego`. Pedestrians head where they walk.
- `domain` is `in` for Moscow without precipitation, and `shifted` for the other cities. Sleet, and
  Moscow in rain or snow, are in neither official set and have no `domain`. Unset precipitation
  counts as none.
- The map has road polygons, crossings and lanes. The files do not link lanes, so two are linked if
  one starts within 5 cm of the other's end and does not turn back. In the sample, 175 of 191 lanes
  end exactly at another's start, and no other ends within 1 m of one.

Counts and positions are checked on one scene, which lacks precipitation and the future of
pedestrians and of the recording car. The official kit is not on PyPI.
"""

from pathlib import Path

import numpy as np

from input_pipeline.benchmark import SHIFTS
from input_pipeline.readers.common.folders import file_jobs, find_splits
from input_pipeline.readers.common.parsing import reading
from input_pipeline.readers.shifts.path_graph import road_map
from input_pipeline.readers.shifts.schema import SCHEMA
from input_pipeline.readers.shifts.tags import scene_tags
from input_pipeline.readers.shifts.traffic import tracks_and_targets
from input_pipeline.scene import Scene
from input_pipeline.source import Source

_SPLITS = {
    folder: split
    for split in ("train", "development", "evaluation")
    for folder in (split, f"{split}_pb")
}


def read(path: Path) -> Source:
    files = find_splits(path, ["*.pb"], _SPLITS)
    splits = {split: file_jobs(paths, read_scene) for split, paths in files.items()}
    return Source(benchmark=SHIFTS, splits=splits)


def read_scene(path: Path) -> Scene:
    with reading(path, "a Shifts scene"):
        message = SCHEMA.parse(path.read_bytes())
        # Many other messages parse too, and so does one that ends between two fields.
        past, future = len(message.past_vehicles), len(message.future_vehicles)
        if past != SHIFTS.window.history_steps or future not in (0, SHIFTS.window.future_steps):
            raise ValueError(f"it has {past} past and {future} future steps")
        if not message.HasField("path_graph"):
            raise ValueError("it has no map")
        tracks, targets = tracks_and_targets(message)
        return Scene(
            id=message.id.decode() or path.stem,
            time_s=np.arange(past + future) / SHIFTS.window.rate_hz,
            tracks=tracks,
            targets=targets,
            road_map=road_map(message.path_graph),
            tags=scene_tags(message.tags),
        )
