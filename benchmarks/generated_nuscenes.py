"""Writes a native nuScenes folder of any size, with made-up contents, for memory and error tests.

Records have the real tables' fields and proportions. Every agent drives straight at 5 m/s.
"""

import contextlib
import hashlib
import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

LOCATION = "boston-seaport"
FRAMES = 40
SPEED_MPS = 5.0


def token(*parts: object) -> str:
    return hashlib.md5(repr(parts).encode()).hexdigest()


def write_nuscenes(
    root: Path, version: str, scenes: Sequence[str], agents: int, sensor_records: int = 2
) -> Path:
    """Each scene has `agents` annotations and `sensor_records` sensor readings per key frame."""
    (root / version).mkdir(parents=True)
    names = ("category", "sensor", "calibrated_sensor", "log", "scene", "sample", "instance")
    with contextlib.ExitStack() as stack:
        add = {
            name: stack.enter_context(_table(root / version / f"{name}.json"))
            for name in (*names, "sample_annotation", "sample_data", "ego_pose")
        }
        add["category"](token="car", name="vehicle.car")
        add["sensor"](token="lidar", channel="LIDAR_TOP")
        add["calibrated_sensor"](token="calibration", sensor_token="lidar")
        add["log"](token="log", location=LOCATION)
        for scene in scenes:
            add["scene"](token=token(scene), name=scene, log_token="log")
            _add_frames(add, scene, sensor_records)
            for agent in range(agents):
                _add_agent(add, scene, agent)

    targets = {
        scene: [
            f"{token(scene, 'agent', a)}_{token(scene, f)}" for a in (0, 1) for f in range(1, 28)
        ]
        for scene in scenes
    }
    for path, content in {
        root / "maps/prediction/prediction_scenes.json": targets,
        root / f"maps/expansion/{LOCATION}.json": _square_map(),
    }.items():
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(content))
    return root


def _add_frames(add: dict[str, Callable[..., None]], scene: str, sensor_records: int) -> None:
    for frame in range(FRAMES):
        sample, timestamp = token(scene, frame), 1_532_402_927_647_951 + 500_000 * frame
        add["sample"](token=sample, timestamp=timestamp, scene_token=token(scene))
        for reading in range(sensor_records):
            pose = token(sample, reading)
            add["ego_pose"](token=pose, timestamp=timestamp, **_pose(-1, frame))
            add["sample_data"](
                token=pose,
                sample_token=sample,
                ego_pose_token=pose,
                calibrated_sensor_token="calibration",
                timestamp=timestamp,
                fileformat="pcd",
                is_key_frame=reading == 0,
                height=0,
                width=0,
                filename=f"sweeps/LIDAR_TOP/n015-2018-07-24-11-22-45+0800__{timestamp}.pcd.bin",
                prev=pose,
                next=pose,
            )


def _add_agent(add: dict[str, Callable[..., None]], scene: str, agent: int) -> None:
    instance = token(scene, "agent", agent)
    add["instance"](token=instance, category_token="car")
    chain = ["", *(token(instance, frame) for frame in range(FRAMES)), ""]
    for frame in range(FRAMES):
        add["sample_annotation"](
            token=chain[frame + 1],
            sample_token=token(scene, frame),
            instance_token=instance,
            visibility_token="4",
            attribute_tokens=[instance],
            size=[1.9, 4.5, 1.6],
            prev=chain[frame],
            next=chain[frame + 2],
            num_lidar_pts=5,
            num_radar_pts=0,
            **_pose(agent, frame),
        )


def _pose(agent: int, frame: int) -> dict[str, list[float]]:
    yaw, distance_m = 0.7 + 1.6 * agent, 3 + SPEED_MPS * frame / 2
    return {
        "translation": [500 + distance_m * math.cos(yaw), 500 + distance_m * math.sin(yaw), 0.8],
        "rotation": [math.cos(yaw / 2), 0.0, 0.0, math.sin(yaw / 2)],
    }


def _square_map() -> dict[str, Any]:
    corners = {"a": (300, 300), "b": (700, 300), "c": (700, 700), "d": (300, 700)}
    empty = ("line", "lane", "lane_connector", "ped_crossing", "walkway")
    return {
        "version": "1.3",
        "node": [{"token": name, "x": x, "y": y} for name, (x, y) in corners.items()],
        "polygon": [{"token": "square", "exterior_node_tokens": list(corners), "holes": []}],
        "drivable_area": [{"polygon_tokens": ["square"]}],
        "arcline_path_3": {},
        "connectivity": {},
        **{layer: [] for layer in (*empty, "lane_divider", "road_divider")},
    }


@contextlib.contextmanager
def _table(path: Path) -> Iterator[Callable[..., None]]:
    with path.open("w") as file:
        separator = "[\n"

        def add(**record: Any) -> None:
            nonlocal separator
            file.write(separator + json.dumps(record))
            separator = ",\n"

        yield add
        file.write("\n]\n")
