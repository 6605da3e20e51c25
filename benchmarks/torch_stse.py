"""`stse size=small` in PyTorch: the peer of the training benchmarks."""

import numpy as np
import torch
from torch import Tensor, nn

from mfjax.config.schema import Config
from mfjax.layers.bases import legendre

HISTORY, FUTURE, STATE_FEATURES = 5, 12, 10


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
        self.stride = model.backbone.build(parent=None).stride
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
        stride = self.stride * model.interaction.stride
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
        cell_m, corner_m = self.stride * view.resolution_m, (view.ahead_m, view.left_m)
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
