"""Waymo's submission: a protobuf of up to six modes at 2 Hz, bare or in a `.tar.gz`.

It is the default for `.tar.gz`, which is ready to upload, and for `.binproto`. It is marginal or
joint, as the split is. `score` also takes an archive of several shards, and for the metrics of all
data it joins the 2 Hz points by straight lines.

A submission describes itself. Give each field as `--metadata KEY=VALUE`:

- `account_name` is the email that you registered with, which the server needs.
- `unique_method_name` and `num_model_parameters` are by default the model's name and size.
- `uses_public_model_pretraining` and `public_model_names` follow `model.backbone.weights`.
- `uses_lidar_data` and `uses_camera_data` are by default `false`.
- `authors` (separated by commas), `affiliation`, `description` and `method_link` are optional.
"""

import logging
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from input_pipeline.benchmark import WAYMO
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.readers.common.protobuf import VARINT, Schema, stream_fields
from input_pipeline.scene import Scene
from mfjax.data.forecast import SceneForecast
from mfjax.formats import tarballs
from mfjax.formats.base import Format, damaged, ranked_modes, whole_number
from mfjax.formats.loaded import LoadedForecasts, Modes
from mfjax.metrics.official.entries import weights_of
from mfjax.metrics.official.waymo import MAX_MODES, STRIDE, entry, is_joint

logger = logging.getLogger(__name__)

_METADATA = {
    3: "string account_name",
    4: "string unique_method_name",
    5: "string* authors",
    6: "string affiliation",
    7: "string description",
    8: "string method_link",
    9: "bool uses_lidar_data",
    10: "bool uses_camera_data",
    11: "bool uses_public_model_pretraining",
    12: "string num_model_parameters",
    13: "string* public_model_names",
}
_PREDICTIONS = {
    "ScenarioPredictions": {
        1: "bytes scenario_id",
        2: "PredictionSet single_predictions",
        3: "JointPrediction joint_prediction",
    },
    "PredictionSet": {1: "ObjectPrediction* predictions"},
    "ObjectPrediction": {1: "int32 object_id", 2: "ScoredTrajectory* trajectories"},
    "ScoredTrajectory": {1: "Trajectory trajectory", 2: "float confidence"},
    "JointPrediction": {1: "ScoredJointTrajectory* joint_trajectories"},
    "ScoredJointTrajectory": {2: "ObjectTrajectory* trajectories", 3: "float confidence"},
    "ObjectTrajectory": {1: "int32 object_id", 2: "Trajectory trajectory"},
    "Trajectory": {2: "float* center_x packed", 3: "float* center_y packed"},
}
_OWN_FIELDS = {1: "ScenarioPredictions* scenario_predictions", 2: "int32 submission_type"}
_SUBMISSION = Schema({"Submission": _OWN_FIELDS | _METADATA, **_PREDICTIONS})
_SCENARIO = Schema(_PREDICTIONS)
_MARGINAL, _JOINT = 1, 2
_MAX_SCENARIO_BYTES, _MAX_OTHER_FIELDS = 4 * 2**20, 1000
# A scenario's predictions: its id, and then a set of them or a joint one.
_OPENING = re.compile(
    rb"\x0a%b\x0a[\x01-\x7f][^\x00-\x1f]+[\x12\x1a]%b\x0a%b[\x08\x12]" % ((VARINT,) * 3)
)


def write(forecasts: Iterable[SceneForecast], file: BinaryIO) -> None:
    # Messages written one after another read as one, with their predictions joined.
    file.writelines(_submission(entry(forecast)).SerializeToString() for forecast in forecasts)


def encode_metadata(metadata: Mapping[str, str]) -> bytes:
    """Returns the fields that describe an entry. Lists are separated by commas."""
    kinds = {field.split()[1]: field.split()[0] for field in _METADATA.values()}
    fields: dict[str, Any] = {name: False for name, kind in kinds.items() if kind == "bool"}
    for name, value in metadata.items():
        text = str(value).encode(errors="replace").decode()
        match kinds.get(name):
            case None:
                raise unknown_name("metadata of a Waymo submission", name, kinds)
            case "bool" if text.lower() not in ("true", "false"):
                raise InputError(f"--metadata {name} is {text!r}. Write true or false.")
            case "bool":
                fields[name] = text.lower() == "true"
            case "string*":
                fields[name] = [part.strip() for part in text.split(",")]
            case _:
                fields[name] = text
    if not fields.get("account_name"):
        logger.warning(
            "Waymo's server needs the email that you registered with. To upload this file, write "
            "it with --metadata account_name=EMAIL."
        )
    return bytes(_SUBMISSION.root(**fields).SerializeToString())


def _submission(forecast: SceneForecast) -> Any:
    scene, is_mode = forecast.scene, forecast.modes >= 0
    ids = [_key_of(scene, *target)[1] for target in scene.targets]
    known = forecast.probabilities
    confidence = (weights_of(forecast) if known is None else known).tolist()

    def trajectory(row: int, mode: int) -> dict[str, list[float]]:
        x, y = forecast.xy_m[row, mode, STRIDE - 1 :: STRIDE].T.tolist()
        return {"center_x": x, "center_y": y}

    submission = _SUBMISSION.root(submission_type=_JOINT if is_joint(scene) else _MARGINAL)
    scenario = submission.scenario_predictions.add(scenario_id=scene.id.encode())
    if is_joint(scene):
        for mode in np.flatnonzero(is_mode.all(axis=0)).tolist():
            joint = scenario.joint_prediction.joint_trajectories.add(confidence=confidence[0][mode])
            for row, object_id in enumerate(ids):
                joint.trajectories.add(object_id=object_id, trajectory=trajectory(row, mode))
        return submission
    for row, object_id in enumerate(ids):
        modes = scenario.single_predictions.predictions.add(object_id=object_id).trajectories
        for mode in np.flatnonzero(is_mode[row]).tolist():
            modes.add(trajectory=trajectory(row, mode), confidence=confidence[row][mode])
    return submission


def read(path: Path, steps: int) -> LoadedForecasts:
    targets: dict[Hashable, Modes] = {}
    try:
        with tarballs.members(path) as shards:
            for scenario in (each for shard in shards for each in _scenarios(shard)):
                _add_scenario(targets, scenario, steps // STRIDE)
    except ValueError as error:
        raise damaged(path, "this is not a whole Waymo submission", error) from None
    return LoadedForecasts(path, _without_logits(targets), _key_of, _at_every_step)


def _add_scenario(targets: dict[Hashable, Modes], scenario: Any, points: int) -> None:
    for object_id, modes in _objects(scenario):
        key = scenario.scenario_id.decode(errors="replace"), object_id
        try:
            if key in targets:
                raise ValueError("it is given twice")
            targets[key] = _modes(modes, points)
        except ValueError as error:
            raise ValueError(f"scenario {key[0]}, track {object_id}: {error}") from None


def _scenarios(shard: IO[bytes]) -> Iterator[Any]:
    others = 0
    for number, contents in stream_fields(shard, _MAX_SCENARIO_BYTES):
        if number == 1:
            others = 0
            yield _SCENARIO.parse(contents)
        elif (others := others + 1) > _MAX_OTHER_FIELDS:
            raise ValueError("it goes on without any predictions")


def _objects(scenario: Any) -> Iterator[tuple[int, list[tuple[Any, float]]]]:
    """Yields each object's id, and the trajectory and confidence of each of its modes."""
    singles, joint = scenario.single_predictions, scenario.joint_prediction.joint_trajectories
    if not (singles.predictions or joint):
        raise ValueError("a scenario has no predictions")
    for single in singles.predictions:
        first = single.trajectories[:MAX_MODES]
        yield single.object_id, [(mode.trajectory, mode.confidence) for mode in first]
    pair: dict[int, list[tuple[Any, float]]] = {}
    for mode in joint[:MAX_MODES]:
        for member in mode.trajectories[:3]:
            pair.setdefault(member.object_id, []).append((member.trajectory, mode.confidence))
    if joint and [len(modes) for modes in pair.values()] != [min(len(joint), MAX_MODES)] * 2:
        raise ValueError("a joint prediction does not have the same two objects in every mode")
    yield from pair.items()


def _modes(modes: list[tuple[Any, float]], points: int) -> Modes:
    axes = [(trajectory.center_x, trajectory.center_y) for trajectory, _ in modes]
    if any(len(axis) != points for pair in axes for axis in pair):
        raise ValueError(f"a trajectory does not have {points} points")
    xy_m = np.reshape([[list(x), list(y)] for x, y in axes], (-1, 2, points)).swapaxes(1, 2)
    return ranked_modes(xy_m, np.array([confidence for _, confidence in modes]), sum_to_1=False)


def _without_logits(targets: dict[Hashable, Modes]) -> dict[Hashable, Modes]:
    """Only the confidences' order counts, so a file may hold logits. Their exponentials keep it."""
    scores = [np.asarray(modes.probabilities) for modes in targets.values()]
    if all(own.min() >= 0 and own.max() > 0 for own in scores):
        return targets
    highest = max(own.max() for own in scores)
    return {
        key: modes._replace(probabilities=np.exp(own - highest))
        for (key, modes), own in zip(targets.items(), scores, strict=True)
    }


def _at_every_step(scene: Scene, agent: int, frame: int, xy_m: np.ndarray) -> np.ndarray:
    """Joins the present and the file's points by straight lines."""
    before_m = np.insert(xy_m[:, :-1], 0, scene.tracks.xy_m[agent, frame], axis=1)
    shares_left = np.arange(STRIDE)[::-1, None] / STRIDE
    between_m = xy_m[:, :, None] + shares_left * (before_m - xy_m)[:, :, None]
    return between_m.reshape(len(xy_m), -1, 2)


def _recognises(path: Path) -> bool:
    try:
        with tarballs.members(path) as shards:
            first = next(shards, None)
            return bool(first and _OPENING.match(first.read(256)))
    except ValueError:
        return False


def _key_of(scene: Scene, agent: int, frame: int) -> tuple[str, int]:
    return scene.id, whole_number(scene.tracks.ids[agent], "track id", "waymo", bits=31)


FORMAT = Format(
    write=write,
    read=read,
    recognises=_recognises,
    hint=rb"\x10[\x01\x02]",
    window=WAYMO.window,
    is_binary=True,
    encode_metadata=encode_metadata,
    archived_as="submission.binproto",
)
