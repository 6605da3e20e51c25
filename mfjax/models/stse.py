"""The spatio-temporal social encoder: Arch-II of Dsouza (2021), as in Exp-5-mha-ortho."""

import dataclasses
import functools

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_positive, require_share
from input_pipeline.features.batch import Inputs
from input_pipeline.features.spec import FeatureSpec, RasterSpec
from mfjax.forecast import Forecast
from mfjax.layers.attention import MultiHeadAttention
from mfjax.layers.decoders import BasisDecoder, DecoderConfig
from mfjax.layers.recurrent import MaskedLSTM, state_features
from mfjax.layers.resnet import ConvNorm, Norm, ResNet, ResNetConfig
from mfjax.layers.social_grid import Grid
from mfjax.models.base import ModelConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class InteractionConfig:
    """The conv-BatchNorm block, whose `stride` shrinks the grid, and the attention over it."""

    width: int = 256
    stride: int = 2
    head_width: int = 64
    norm: Norm = "batch"

    def __post_init__(self) -> None:
        require_positive(self, "width", "stride", "head_width")


@dataclasses.dataclass(frozen=True, kw_only=True)
class StseConfig(ModelConfig):
    name: str = "stse"
    modes: int = 10
    state_width: int = 64
    dropout: float = 0.0
    backbone: ResNetConfig = ResNetConfig()
    interaction: InteractionConfig = InteractionConfig()
    decoder: DecoderConfig = DecoderConfig()

    def __post_init__(self) -> None:
        require_positive(self, "modes", "state_width")
        require_share(self, "dropout")

    def build(self, features: FeatureSpec) -> "Stse":
        if not (features.raster and features.neighbours):
            raise InputError("stse needs features.raster and features.neighbours. Set them both.")
        return Stse(self, features.raster, features.window)


class Stse(nn.Module):
    config: StseConfig
    raster: RasterSpec
    window: Window

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        config, interaction = self.config, self.config.interaction
        chex.assert_shape(inputs.raster, (None, *self.raster.shape, 3))
        dropout = nn.Dropout(config.dropout, deterministic=not training)
        target, social = self._encode_agents(inputs)
        grid = ResNet(config.backbone, name="backbone")(jnp.asarray(inputs.raster), training)
        grid = jnp.concatenate([grid, social.astype(grid.dtype)], axis=-1)

        mix = functools.partial(ConvNorm, interaction.width, norm=interaction.norm)
        grid = mix(stride=interaction.stride, name="mix1")(grid, training)
        grid = mix(name="mix2")(nn.relu(grid), training)
        grid = dropout(nn.relu(grid))
        # A weighted sum of cells would otherwise lose where each of them lies.
        grid += self.param("positions", nn.initializers.normal(0.5), grid.shape[1:])

        batch, rows, columns, width = grid.shape
        row, column = Grid(self.raster, config.backbone.stride * interaction.stride).target_cell
        query = jnp.concatenate([target, grid[:, row, column]], axis=-1)
        attention = MultiHeadAttention(config.modes, interaction.head_width, name="attention")
        contexts, weights = attention(query, grid.reshape(batch, rows * columns, width))

        per_mode = jnp.concatenate([query[:, None].repeat(config.modes, axis=1), contexts], axis=-1)
        forecast = BasisDecoder(config.decoder, self.window, name="decoder")(per_mode)
        return forecast._replace(attention=weights.reshape(batch, config.modes, rows, columns))

    @nn.nowrap
    def _encode_agents(
        self, inputs: Inputs
    ) -> tuple[Float[Array, "batch width"], Float[Array, "batch rows columns width"]]:
        """Returns the target's encoding, and the neighbours' on the backbone's grid."""
        agents = jax.tree.map(
            lambda target, others: jnp.concatenate([target[:, None], others], axis=1),
            inputs.target,
            inputs.neighbours,
        )
        lstm = MaskedLSTM(self.config.state_width, name="states")
        encodings = lstm(state_features(agents), agents.valid)
        grid = Grid(self.raster, self.config.backbone.stride)
        social = grid.scatter(encodings[:, 1:], agents.xy_m[:, 1:, -1], agents.valid[:, 1:, -1])
        return encodings[:, 0], social
