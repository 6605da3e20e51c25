"""The official nuScenes download: metadata and map expansion. Sensor files are not needed.

The source holds `v1.0-trainval/` or `v1.0-mini/` or both, `maps/expansion/` (version 1.3) and
`maps/prediction/`. The targets are exactly those of the prediction challenge, and the tag is
`location`.

- The splits are `train`, `train_val` and `val`, or `mini_train` and `mini_val`. An incomplete split
  gets a warning. `train_val` is 200 scenes held out of the official training scenes, and not
  `train` plus `val`. Two scenes of `mini_train` are in `val`.
- `track_id` is the instance token, and `frame` counts the scene's key frames from 0.
- The recording car is an agent with the id `ego`. It is left out, with a warning, if
  `sample_data.json` or `ego_pose.json` is absent.

The tests hold the targets, states, rasters and scores to the devkit's on a rebuilt `v1.0-mini`. The
metrics agree within 0.001.
"""

import dataclasses
import functools
import logging
from pathlib import Path

import numpy as np

from input_pipeline.benchmark import NUSCENES
from input_pipeline.errors import InputError
from input_pipeline.parallel import run_in_order
from input_pipeline.readers.nuscenes import map_expansion, splits, tables
from input_pipeline.scene import AgentClass, Scene, Tracks
from input_pipeline.source import SceneJob, Source

logger = logging.getLogger(__name__)

_EGO_ID = "ego"
_CLASS_OF_PREFIX = {
    "vehicle.car": AgentClass.CAR,
    "vehicle.truck": AgentClass.TRUCK,
    "vehicle.bus": AgentClass.BUS,
    "vehicle.trailer": AgentClass.TRAILER,
    "vehicle.construction": AgentClass.CONSTRUCTION_VEHICLE,
    "vehicle.emergency": AgentClass.EMERGENCY_VEHICLE,
    "vehicle.motorcycle": AgentClass.MOTORCYCLE,
    "vehicle.bicycle": AgentClass.BICYCLE,
    "human": AgentClass.PEDESTRIAN,
    "animal": AgentClass.ANIMAL,
    "movable_object": AgentClass.OBJECT,
    "static_object": AgentClass.OBJECT,
}


@dataclasses.dataclass(frozen=True)
class _Recording:
    """One scene's share of the tables."""

    folder: Path
    name: str
    location: str
    samples: list[tables.Sample]
    first_sample: int
    boxes: np.ndarray
    agents: dict[int, tuple[str, str]]  # Token and category, by instance number.
    targets: list[str]


def find_versions(path: Path) -> list[Path]:
    """Returns the table folders of a data root. `path` may also be one of those folders."""
    if path.resolve().name in splits.SPLITS_OF_VERSION:
        return [path if path.name in splits.SPLITS_OF_VERSION else path.resolve()]
    return [path / name for name in splits.SPLITS_OF_VERSION if (path / name).is_dir()]


def read(path: Path) -> Source:
    folders = find_versions(path)
    if not folders:
        raise InputError(
            f"{path}: it holds neither v1.0-trainval nor v1.0-mini. Name the nuScenes data root, "
            "the folder into which the metadata was unpacked. v1.0-test has no annotations."
        )
    maps = folders[0].parent / "maps"
    targets_file = maps / "prediction" / "prediction_scenes.json"
    targets = map_expansion.read_expansion_file(targets_file)
    if not isinstance(targets, dict):
        raise InputError(f"{targets_file}: this is no list of targets. {map_expansion.REMEDY}")

    scenes = {folder: tables.read_scenes(folder) for folder in folders}
    locations = {location for named in scenes.values() for _, location in named.values()}
    shared_maps = {
        location: map_expansion.read_map(maps / "expansion" / f"{location}.json")
        for location in sorted(locations)
    }
    jobs = {}
    for folder in folders:
        recordings = _read_recordings(folder, scenes[folder], targets)
        for split in splits.SPLITS_OF_VERSION[folder.name]:
            found = [recordings[name] for name in splits.scene_names(split) if name in recordings]
            splits.warn_if_partial(split, len(found))
            jobs[split] = [SceneJob(functools.partial(_scene, r), r.location) for r in found]
    return Source(benchmark=NUSCENES, splits=jobs, shared_maps=shared_maps)


def _read_recordings(
    folder: Path, scenes: dict[str, tuple[str, str]], targets: dict[str, list[str]]
) -> dict[str, _Recording]:
    """Returns the scenes that have targets, by name."""
    logger.info("Reading the tables in %s", folder)
    samples = tables.read_samples(folder)
    categories = tables.read_categories(folder)
    sample_numbers = {sample.token: number for number, sample in enumerate(samples)}
    instance_numbers = {token: number for number, token in enumerate(categories)}
    agents = dict(enumerate(categories.items())) | {tables.EGO: (_EGO_ID, "vehicle.car")}

    large_tables = [
        functools.partial(tables.read_annotated_boxes, folder, sample_numbers, instance_numbers),
        functools.partial(tables.read_ego_boxes, folder, sample_numbers),
    ]
    boxes = np.concatenate(list(run_in_order(large_tables, workers=len(large_tables))))
    boxes = boxes[np.argsort(boxes["sample"], kind="stable")]
    first_box = np.searchsorted(boxes["sample"], np.arange(len(samples) + 1))

    spans: dict[str, list[int]] = {}
    for number, sample in enumerate(samples):
        spans.setdefault(sample.scene_token, [number, number])[1] = number + 1
    recordings = {}
    for name, (token, location) in scenes.items():
        if targets.get(name):
            start, end = spans.get(token, (0, 0))
            own = boxes[first_box[start] : first_box[end]]
            own_agents = {int(number): agents[int(number)] for number in np.unique(own["instance"])}
            recordings[name] = _Recording(
                folder, name, location, samples[start:end], start, own, own_agents, targets[name]
            )
    return recordings


def _scene(recording: _Recording) -> Scene:
    boxes, samples = recording.boxes, recording.samples
    ids = tuple(token for token, _ in recording.agents.values())
    agents = np.searchsorted(list(recording.agents), boxes["instance"])
    frames = boxes["sample"].astype(int) - recording.first_sample
    tracks = Tracks.from_rows(
        ids=ids,
        classes=[_agent_class(category) for _, category in recording.agents.values()],
        num_frames=len(samples),
        agents=agents,
        frames=frames,
        xy_m=np.stack([boxes["x"], boxes["y"]], axis=-1),
        heading_rad=boxes["yaw"],
        size_m=np.stack([boxes["length"], boxes["width"]], axis=-1),
    )
    annotated = {
        f"{ids[agent]}_{samples[frame].token}": (agent, frame)
        for agent, frame in zip(agents.tolist(), frames.tolist(), strict=True)
    }
    if unknown := [target for target in recording.targets if target not in annotated]:
        raise InputError(
            f"{recording.folder / 'sample_annotation.json'}: it lacks {unknown[0]}, a challenge "
            f"target of {recording.name}. {tables.REMEDY}"
        )
    return Scene(
        id=recording.name,
        time_s=np.array([sample.timestamp_us for sample in samples]) / 1e6,
        tracks=tracks,
        targets=np.array([annotated[target] for target in dict.fromkeys(recording.targets)]),
        tags={"location": recording.location},
        frame_ids=tuple(sample.token for sample in samples),
    )


def _agent_class(category: str) -> AgentClass:
    matches = (kind for prefix, kind in _CLASS_OF_PREFIX.items() if category.startswith(prefix))
    return next(matches, AgentClass.UNKNOWN)
