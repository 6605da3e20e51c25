"""`stse size=small` in PyTorch, fed by the nuScenes devkit: the peer of the training benchmark."""

import numpy as np
import torch
from nuscenes.prediction import PredictHelper, convert_global_coords_to_local
from nuscenes.prediction.helper import quaternion_yaw
from pyquaternion import Quaternion
from torch import Tensor, nn

from benchmarks.peers import devkit_rasteriser
from mfjax.config.schema import Config
from mfjax.layers.bases import legendre

HISTORY, FUTURE, STATE_FEATURES = 5, 12, 10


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


def conv_norm(channels: int, width: int, kernel: int = 3, stride: int = 1) -> nn.Module:
    conv = nn.Conv2d(channels, width, kernel, stride, kernel // 2 * (kernel % 2), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(width))


class Block(nn.Module):
    def __init__(self, channels: int, width: int, stride: int):
        super().__init__()
        self.branch = nn.Sequential(
            conv_norm(channels, width, 3, stride), nn.ReLU(), conv_norm(width, width)
        )
        self.shortcut = conv_norm(channels, width, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, grid: Tensor) -> Tensor:
        return (self.shortcut(grid) + self.branch(grid)).relu()


class Stse(nn.Module):
    def __init__(self, config: Config):
        super().__init__()
        self.config, model = config, config.model
        widths, state, mixed = model.backbone.widths, model.state_width, model.interaction.width
        heads = (model.modes, model.interaction.head_width)
        layers, channels = [conv_norm(3, widths[0], 4, 4), nn.ReLU()], widths[0]
        for stage, (depth, width) in enumerate(zip(model.backbone.depths, widths, strict=True)):
            for block in range(depth):
                layers.append(Block(channels, width, 2 if stage and not block else 1))
                channels = width
        self.backbone = nn.Sequential(*layers)
        self.lstm = nn.LSTMCell(STATE_FEATURES, state)
        self.lstm.bias_ih.requires_grad_(False)  # Flax has one bias where PyTorch has two.
        self.mix = nn.Sequential(
            conv_norm(channels + state, mixed, 3, model.interaction.stride),
            nn.ReLU(),
            conv_norm(mixed, mixed),
            nn.ReLU(),
            nn.Dropout(model.dropout),
        )
        stride = model.backbone.stride * model.interaction.stride
        rows, columns = (side // stride for side in config.features.raster.shape)
        self.positions = nn.Parameter(torch.randn(mixed, rows, columns) / 2)
        self.query = nn.Linear(state + mixed, heads[0] * heads[1])
        self.key, self.value = (nn.Parameter(torch.randn(mixed, *heads) / 8) for _ in range(2))
        self.value_bias = nn.Parameter(torch.randn(heads))
        self.hidden = nn.Linear(state + mixed + heads[1], model.decoder.width)
        self.coefficients = nn.Linear(model.decoder.width, 2 * (model.decoder.degree + 1))
        self.logit = nn.Linear(model.decoder.width, 1, bias=False)
        basis = legendre(np.linspace(-1, 1, HISTORY + FUTURE), model.decoder.degree)
        self.basis = torch.tensor(basis, dtype=torch.float32)

    def forward(self, raster: Tensor, states: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        model, view = self.config.model, self.config.features.raster
        encodings = self._encode(states.flatten(0, 1), valid.flatten(0, 1)).view(
            *valid.shape[:2], -1
        )
        grid = self.backbone(raster.permute(0, 3, 1, 2) / 128 - 1)
        cell_m, corner_m = model.backbone.stride * view.resolution_m, (view.ahead_m, view.left_m)
        cells = (torch.tensor(corner_m) - 10 * states[:, 1:, -1, :2]) // cell_m
        in_row, in_column = (
            (cells[..., axis, None] == torch.arange(grid.shape[2 + axis]))
            * valid[:, 1:, -1:].float()
            for axis in (0, 1)
        )
        social = torch.einsum("bar,bac,baw->bwrc", in_row, in_column, encodings[:, 1:])
        grid = self.mix(torch.cat([grid, social], dim=1)) + self.positions

        row, column = (int(m / cell_m / model.interaction.stride) for m in corner_m)
        query, grid = torch.cat([encodings[:, 0], grid[..., row, column]], dim=1), grid.flatten(2)
        queries = self.query(query).view(-1, *self.value_bias.shape) / self.key.shape[2] ** 0.5
        weights = (torch.einsum("bhd,whd->bhw", queries, self.key) @ grid).softmax(dim=-1)
        contexts = torch.einsum("bhw,whd->bhd", weights @ grid.mT, self.value) + self.value_bias
        per_mode = torch.cat([query[:, None].expand(-1, model.modes, -1), contexts], dim=-1)
        hidden = self.hidden(per_mode).relu()
        return self.basis @ self.coefficients(hidden).unflatten(-1, (-1, 2)), self.logit(hidden)[
            ..., 0
        ]

    def loss(self, raster: Tensor, states: Tensor, valid: Tensor, future: Tensor) -> Tensor:
        xy, logits = self(raster, states, valid)
        least, winner = (xy[:, :, HISTORY:] - future[:, None]).norm(dim=-1).mean(dim=-1).min(dim=1)
        misfit = (xy[:, :, :HISTORY] - 10 * states[:, :1, :, :2]).norm(dim=-1) * valid[:, :1]
        classification = nn.functional.cross_entropy(logits, winner)
        return least.mean() + classification + self.config.loss.history * misfit.mean()

    def _encode(self, states: Tensor, valid: Tensor) -> Tensor:
        carry = [states.new_zeros(len(states), self.lstm.hidden_size)] * 2
        for step in range(HISTORY):
            updated = self.lstm(states[:, step], carry)
            carry = [
                torch.where(valid[:, step, None], *pair)
                for pair in zip(updated, carry, strict=True)
            ]
        return carry[0]
