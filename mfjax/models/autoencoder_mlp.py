"""Gollreiter (2023): an MLP on the present speed, the nearest agents and a compressed lane map."""

import dataclasses
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.errors import InputError, require_positive
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.lanes import IN_REACH
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.autoencoders import Autoencoder
from mfjax.layers.base import Layer
from mfjax.layers.dense import output_layer
from mfjax.layers.gaussians import covariances
from mfjax.layers.tracks import POSITION_SCALE_M, SPEED_SCALE_MPS
from mfjax.models.base import ModelConfig


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoencoderConfig:
    """The autoencoder of the lane map. Its decoder mirrors its encoder.

    Attributes:
        kind: Which of the thesis's two networks it is.
        latent: The width of its code.
        channels: The channels of each convolution of `convolutional`.
        strides: 1 or 2 for each of them.
    """

    kind: Literal["convolutional", "linear"] = "convolutional"
    latent: int = 64
    channels: tuple[int, ...] = (8, 8, 16, 32, 64, 64)
    strides: tuple[int, ...] = (1, 1, 2, 2, 2, 2)

    def __post_init__(self) -> None:
        require_positive(self, "latent")
        if len(self.channels) != len(self.strides) or min(self.channels, default=0) < 1:
            raise InputError("channels and strides must each give a number for each convolution.")
        if not set(self.strides) <= {1, 2}:
            raise InputError(f"strides must each be 1 or 2, not {list(self.strides)}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoencoderMlpConfig(ModelConfig):
    """An MLP on the present speed, the nearest agents and a compressed lane map.

    Attributes:
        widths: The widths of its hidden layers.
    """

    name: str = "autoencoder-mlp"
    autoencoder: AutoencoderConfig = AutoencoderConfig()
    widths: tuple[int, ...] = (512, 256, 128)

    def __post_init__(self) -> None:
        if min(self.widths, default=0) < 1:
            raise InputError("widths must list one or more numbers above 0.")

    @property
    def pretrained(self) -> tuple[str, ...]:
        return ("autoencoder",)

    @property
    def unread(self) -> tuple[str, ...]:
        return ("raster", "lanes")

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("velocity",)

    def build(self, features: FeatureSpec) -> "AutoencoderMlp":
        if not (features.reach and features.neighbours):
            raise InputError(f"{self.name} needs features.reach and features.neighbours. Set both.")
        return AutoencoderMlp(self, features)


class AutoencoderMlp(Layer):
    config: AutoencoderMlpConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        assert inputs.reach is not None
        assert inputs.neighbours is not None
        assert self.features.neighbours is not None
        image, times_s = jnp.asarray(inputs.reach) / IN_REACH, self.features.window.future_times_s
        own = self.config.autoencoder
        convs = () if own.kind == "linear" else tuple(zip(own.channels, own.strides, strict=True))
        code, rebuilt = Autoencoder(own.latent, convs, name="autoencoder", **self._dtypes)(image)
        social = _relative_states(inputs.target, inputs.neighbours)[
            :, : self.features.neighbours.count
        ]
        speed = _speed_mps(inputs.target)[:, None] / SPEED_SCALE_MPS
        hidden = jnp.concatenate([code, speed, social.reshape(len(social), -1)], axis=-1)
        for number, width in enumerate(self.config.widths, 1):
            hidden = nn.relu(nn.Dense(width, name=f"hidden{number}", **self._dtypes)(hidden))

        velocity_mps = SPEED_SCALE_MPS * output_layer(
            (1, len(times_s), 2), "velocity", param_dtype=self.param_dtype
        )(hidden)
        return Forecast(
            xy_m=velocity_mps.cumsum(axis=2) / self.features.window.rate_hz,
            logits=jnp.zeros((len(hidden), 1)),
            covariance_m2=covariances(
                output_layer((1, len(times_s), 3), "spread", param_dtype=self.param_dtype)(hidden),
                times_s,
            ),
            velocity_mps=velocity_mps,
            auxiliary=jnp.square(rebuilt - image).mean(axis=(1, 2)),
        )


def _relative_states(target: History, others: History) -> Float[Array, "batch agents 4"]:
    """Returns positions and velocities as the target sees them, and zeros where no one is."""
    velocity_mps = _velocity_mps(others) - _velocity_mps(target)[:, None]
    states = [others.xy_m[:, :, -1] / POSITION_SCALE_M, velocity_mps / SPEED_SCALE_MPS]
    return jnp.where(others.valid[..., -1:], jnp.concatenate(states, axis=-1), 0.0)


def _speed_mps(history: History) -> Float[Array, "*agents"]:
    return jnp.where(history.kinematics_valid[..., -1, 0], history.kinematics[..., -1, 0], 0.0)


def _velocity_mps(history: History) -> Float[Array, "*agents 2"]:
    heading_rad = history.heading_rad[..., -1]
    return _speed_mps(history)[..., None] * jnp.stack(
        [jnp.cos(heading_rad), jnp.sin(heading_rad)], -1
    )
