"""The examples of `torch_stse`, built by the nuScenes devkit."""

import numpy as np
import torch
from nuscenes.prediction import PredictHelper, convert_global_coords_to_local
from nuscenes.prediction.helper import quaternion_yaw
from pyquaternion import Quaternion

from benchmarks.peers import devkit_rasteriser
from benchmarks.torch_stse import HISTORY, STATE_FEATURES
from mfjax.config.schema import Config


class DevkitExamples(torch.utils.data.Dataset):
    """The same features as mfjax builds. The raster is drawn at its final size, not oversampled."""

    def __init__(self, helper: PredictHelper, tokens: list[tuple[str, str]], config: Config):
        self.helper, self.tokens, self.count = helper, tokens, config.features.neighbours.count
        self.rasteriser = devkit_rasteriser(helper, config.features.raster)

    def __len__(self) -> int:
        return len(self.tokens)

    def __getitem__(self, place: int) -> tuple[np.ndarray, ...]:
        helper, (instance, sample) = self.helper, self.tokens[place]
        target = helper.get_sample_annotation(instance, sample)
        vehicles = [
            box
            for box in helper.get_annotations_for_sample(sample)
            if box is not target and box["category_name"].startswith("vehicle")
        ]
        vehicles.sort(key=lambda box: np.linalg.norm(self._local(box, target)))
        states = np.zeros((1 + self.count, HISTORY, STATE_FEATURES), np.float32)
        valid = np.zeros((1 + self.count, HISTORY), bool)
        for row, box in enumerate([target, *vehicles[: self.count]]):
            past = helper.get_past_for_agent(box["instance_token"], sample, 2, False, just_xy=False)
            for age, pose in enumerate([box, *past], 1):
                states[row, -age], valid[row, -age] = self._state(pose, target), True
        future = helper.get_future_for_agent(instance, sample, 6, True)[:, ::-1] * (1, -1)
        raster = self.rasteriser.make_input_representation(instance, sample)
        return raster, states, valid, future.astype(np.float32)

    def _local(self, box: dict, target: dict) -> np.ndarray:
        xy = np.array(box["translation"][:2])
        right, ahead = convert_global_coords_to_local(
            xy, target["translation"], target["rotation"]
        )[0]
        return np.array([ahead, -right])

    def _state(self, box: dict, target: dict) -> list[float]:
        pair = box["instance_token"], box["sample_token"]
        rates = [
            self.helper.get_velocity_for_agent(*pair) / 5,
            self.helper.get_acceleration_for_agent(*pair) / 1.5,
            self.helper.get_heading_change_rate_for_agent(*pair) / 0.15,
        ]
        yaw, own_yaw = (quaternion_yaw(Quaternion(b["rotation"])) for b in (box, target))
        direction = np.cos(yaw - own_yaw), np.sin(yaw - own_yaw)
        return [
            *self._local(box, target) / 10,
            *direction,
            *np.nan_to_num(rates),
            *np.isfinite(rates),
        ]
