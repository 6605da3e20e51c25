"""The nuScenes challenge as extracted for AgentFormer (Yuan et al., 2021): labels and images.

The source holds `label/{train,val,test}/`, which become `train`, `train_val` and `val`, and
`map_0.1/`. An optional `scene_locations.csv`, with the columns `scene,location`, gives the tag
`location`. A scene may have 10,000 frames.

- A model sees less than in the download: only vehicles that are a target at some time, often under
  2 s of history, no timestamps, and an image of the drivable area and dividers.
- Each image is cropped 75 m around all tracks, futures included, so its edge betrays the future.
  Nothing further than 74 m from the target is shown to a model.
- Which neighbours are listed depends a little on what they do later. No reader can undo that.
- It has no tokens, so its forecasts can be written as CSV but not as a nuScenes submission.
"""

import functools
import math
from pathlib import Path

import numpy as np
from PIL import Image

from input_pipeline.benchmark import NUSCENES
from input_pipeline.errors import InputError
from input_pipeline.files import read_text
from input_pipeline.readers.nuscenes.splits import warn_if_partial
from input_pipeline.road_map import RasterLayers, RoadMap
from input_pipeline.scene import AgentClass, Scene, Tracks
from input_pipeline.source import SceneJob, Source
from input_pipeline.tables import read_table

_SPLIT_OF_FOLDER = {"train": "train", "val": "train_val", "test": "val"}
_CLASSES = {
    "car": AgentClass.CAR,
    "truck": AgentClass.TRUCK,
    "bus": AgentClass.BUS,
    "construction": AgentClass.CONSTRUCTION_VEHICLE,
    "emergency": AgentClass.EMERGENCY_VEHICLE,
}
_NUM_COLUMNS = 18
_FRAME, _AGENT, _CLASS, _WIDTH, _LENGTH, _X, _Y, _YAW, _IS_TARGET = 0, 1, 2, 10, 12, 13, 15, 16, 17
_MAX_FRAMES = 10_000
# Each image ends about 75 m beyond the scene's tracks, futures included.
_VISIBLE_RADIUS_M = 74.0
_REMEDY = "Restore the file from AgentFormer's nuscenes_pred archive."


def read(path: Path) -> Source:
    locations = _read_locations(path / "scene_locations.csv")
    splits = {}
    for folder, split in _SPLIT_OF_FOLDER.items():
        if labels := sorted((path / "label" / folder).glob("[!.]*.txt")):
            warn_if_partial(split, len(labels))
            splits[split] = [
                SceneJob(
                    functools.partial(_scene, file, path / "map_0.1", locations.get(file.stem)),
                    file=str(file),
                )
                for file in labels
            ]
    if not splits:
        raise InputError(
            f"{path}: it has no scene files in label/train, label/val or label/test. "
            "Name the folder that holds label and map_0.1."
        )
    return Source(benchmark=NUSCENES, splits=splits)


def _read_locations(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    table = read_table(path, required=("scene", "location"))
    scenes, places = (table.columns[name].to_pylist() for name in ("scene", "location"))
    locations: dict[str, str] = {}
    for row, (scene, location) in enumerate(zip(scenes, places, strict=True)):
        if locations.setdefault(scene, location) != location:
            raise table.error(row, f"{scene} is given a second location. Keep one.")
    return locations


def _scene(labels: Path, maps: Path, location: str | None) -> Scene:
    rows = _read_rows(labels)
    rows = rows[np.lexsort((rows[:, _AGENT], rows[:, _FRAME]))]
    numbers, first_rows, agents = np.unique(rows[:, _AGENT], return_index=True, return_inverse=True)
    frames = rows[:, _FRAME].astype(int)
    num_frames = frames.max() + 1
    return Scene(
        id=labels.stem,
        time_s=np.arange(num_frames) / NUSCENES.window.rate_hz,
        tracks=Tracks.from_rows(
            ids=[str(int(number)) for number in numbers],
            classes=rows[first_rows, _CLASS],
            num_frames=num_frames,
            agents=agents,
            frames=frames,
            xy_m=rows[:, [_X, _Y]],
            heading_rad=rows[:, _YAW],
            size_m=rows[:, [_LENGTH, _WIDTH]],
        ),
        targets=np.stack([agents, frames], axis=-1)[rows[:, _IS_TARGET] == 1],
        road_map=RoadMap(raster=_read_map(maps, labels.stem)),
        tags={"location": location} if location else {},
    )


def _read_rows(path: Path) -> np.ndarray:
    rows: dict[tuple[float, float], list[float]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (cells := line.split()):
            continue
        try:
            row = _parse_row(cells)
        except ValueError as error:
            raise InputError(f"{path}:{number}: {error}. {_REMEDY}") from None
        if rows.setdefault((row[_FRAME], row[_AGENT]), row) != row:
            raise InputError(f"{path}:{number}: this agent is twice in this frame. {_REMEDY}")
    if not rows:
        raise InputError(f"{path}: the file is empty. {_REMEDY}")
    return np.array(list(rows.values()))


def _parse_row(cells: list[str]) -> list[float]:
    if len(cells) != _NUM_COLUMNS:
        raise ValueError(f"found {len(cells)} space-separated columns, not {_NUM_COLUMNS}")
    cells[_CLASS] = str(_CLASSES.get(cells[_CLASS].lower(), AgentClass.UNKNOWN).value)
    row = [float(cell) for cell in cells]
    if not all(map(math.isfinite, row)):
        raise ValueError("a value is not a finite number")
    if row[_FRAME] % 1 or row[_AGENT] % 1 or not 0 <= row[_FRAME] < _MAX_FRAMES:
        raise ValueError(f"frame and agent must be whole numbers, the frame under {_MAX_FRAMES}")
    return row


def _read_map(folder: Path, name: str) -> RasterLayers:
    meta, picture = folder / f"meta_{name}.txt", folder / f"{name}.png"
    for path in (meta, picture):
        if not path.is_file():
            raise InputError(f"{path}: this part of {name}'s map is missing. {_REMEDY}")
    try:
        x_min, y_min, scale = map(float, read_text(meta).split())
        if not (scale > 0 and math.isfinite(x_min + y_min + scale)):
            raise ValueError
    except ValueError:
        raise InputError(f"{meta}: expected x_min, y_min and a scale above 0. {_REMEDY}") from None
    try:
        with Image.open(picture) as image:
            is_set = (np.asarray(image.convert("RGB")) > 127).view(np.uint8)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{picture}: the image is unreadable ({error}). {_REMEDY}") from None
    return RasterLayers(
        layers=("lane_dividers", "road_dividers", "drivable_area"),
        bits=is_set[..., 0] | is_set[..., 1] << 1 | is_set[..., 2] << 2,
        # Rows run along x, and columns along y.
        pixels_from_world=np.array(
            [[0, scale, -y_min * scale], [scale, 0, -x_min * scale], [0, 0, 1]]
        ),
        visible_radius_m=_VISIBLE_RADIUS_M,
    )
