"""The nuScenes tables, streamed into compact arrays, since trainval has millions of records."""

import array
import codecs
import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import ijson
import numpy as np

from input_pipeline.errors import InputError

logger = logging.getLogger(__name__)

REMEDY = "Unpack the nuScenes metadata (v1.0-trainval_meta.tgz or v1.0-mini.tgz) again."
EGO = -1  # The instance number of the recording car.
BOX = np.dtype(
    [(name, np.float64) for name in ("sample", "instance", "x", "y", "yaw", "length", "width")]
)
# The recording car is a Renault Zoe, and its pose is that of the middle of its rear axle.
_EGO_LENGTH_M, _EGO_WIDTH_M, _EGO_AXLE_TO_CENTRE_M = 4.084, 1.73, 1.385


@dataclasses.dataclass(frozen=True)
class Sample:
    token: str
    scene_token: str
    timestamp_us: int


@contextlib.contextmanager
def open_table(folder: Path, name: str) -> Iterator[Iterator[dict[str, Any]]]:
    """Streams a table's records. What goes wrong while they are used is blamed on the file."""
    path = folder / f"{name}.json"
    if not path.is_file():
        raise InputError(f"{path}: this table is missing. {REMEDY}")
    with path.open("rb") as file:
        if file.read(3) != codecs.BOM_UTF8:
            file.seek(0)
        try:
            yield ijson.items(file, "item", use_float=True)
        except InputError:
            raise
        except ijson.JSONError:
            raise InputError(f"{path}: the table is cut off or is not JSON. {REMEDY}") from None
        except KeyError as error:
            raise InputError(
                f"{path}: a record lacks the field, or names an unknown token, {error}. {REMEDY}"
            ) from None
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path}: a record is malformed ({error}). {REMEDY}") from None


def read_samples(folder: Path) -> list[Sample]:
    """Returns all key frames, each scene's together and in time order."""
    with open_table(folder, "sample") as records:
        samples = [Sample(r["token"], r["scene_token"], int(r["timestamp"])) for r in records]
    return sorted(samples, key=lambda sample: (sample.scene_token, sample.timestamp_us))


def read_scenes(folder: Path) -> dict[str, tuple[str, str]]:
    """Returns the token and location of each scene, by name."""
    with open_table(folder, "log") as records:
        locations = {record["token"]: record["location"] for record in records}
    with open_table(folder, "scene") as records:
        return {r["name"]: (r["token"], locations[r["log_token"]]) for r in records}


def read_categories(folder: Path) -> dict[str, str]:
    """Returns the category name of each instance, by token."""
    with open_table(folder, "category") as records:
        names = {record["token"]: record["name"] for record in records}
    with open_table(folder, "instance") as records:
        return {record["token"]: names[record["category_token"]] for record in records}


def read_annotated_boxes(
    folder: Path, samples: Mapping[str, int], instances: Mapping[str, int]
) -> np.ndarray:
    values = array.array("d")
    with open_table(folder, "sample_annotation") as records:
        for record in records:
            sample, instance = samples[record["sample_token"]], instances[record["instance_token"]]
            x, y, _ = record["translation"]
            width, length, _ = record["size"]
            values.extend((sample, instance, x, y, _yaw(record["rotation"]), length, width))
    return np.frombuffer(values, BOX)


def read_ego_boxes(folder: Path, samples: Mapping[str, int]) -> np.ndarray:
    """Returns the recording car's box at each key frame of the top lidar."""
    values = array.array("d")
    if not all((folder / f"{name}.json").is_file() for name in ("sample_data", "ego_pose")):
        logger.warning("%s lacks sample_data or ego_pose: the recording car is left out.", folder)
        return np.frombuffer(values, BOX)
    with open_table(folder, "sensor") as records:
        lidars = {record["token"] for record in records if record["channel"] == "LIDAR_TOP"}
    with open_table(folder, "calibrated_sensor") as records:
        lidars = {record["token"] for record in records if record["sensor_token"] in lidars}
    with open_table(folder, "sample_data") as records:
        sample_of_pose = {
            record["ego_pose_token"]: samples.get(record["sample_token"])
            for record in records
            if record["is_key_frame"] and record["calibrated_sensor_token"] in lidars
        }
    with open_table(folder, "ego_pose") as records:
        for record in records:
            if (sample := sample_of_pose.get(record["token"])) is not None:
                yaw = _yaw(record["rotation"])
                x = record["translation"][0] + _EGO_AXLE_TO_CENTRE_M * math.cos(yaw)
                y = record["translation"][1] + _EGO_AXLE_TO_CENTRE_M * math.sin(yaw)
                values.extend((sample, EGO, x, y, yaw, _EGO_LENGTH_M, _EGO_WIDTH_M))
    return np.frombuffer(values, BOX)


def _yaw(quaternion: Sequence[float]) -> float:
    w, x, y, z = quaternion
    return math.atan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
