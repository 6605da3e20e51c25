"""The spatio-temporal transformer of Baldelomar (2023), which forecasts all agents jointly."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.spec import FeatureSpec, RasterSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.base import Layer
from mfjax.layers.dense import Mlp, output_layer
from mfjax.layers.sigmoid_attention import Memory, SigmoidAttention, time_encoding
from mfjax.layers.tracks import POSITION_SCALE_M, SPEED_SCALE_MPS, displacements, with_target_first
from mfjax.models.base import ModelConfig

_Carry = tuple[Array, list[Memory]]  # The last velocity, and each layer's cache.


@dataclasses.dataclass(frozen=True, kw_only=True)
class StTransformerConfig(ModelConfig):
    """The defaults are Table 4.1's. The bitmap CNN is left out if there is no raster.

    Attributes:
        modes: How many futures of all the agents it forecasts. The thesis has one.
        width: The width of each token.
        heads: The number of attention heads.
        spatial_layers: With none, it is the thesis's Time Transformer.
        encoder_layers, decoder_layers: The number of transformer layers over time.
        filters, kernels: One number for each of the CNN's layers, which halve the bitmap.
    """

    name: str = "st-transformer"
    modes: int = 1
    width: int = 256
    heads: int = 8
    spatial_layers: int = 1
    encoder_layers: int = 2
    decoder_layers: int = 2
    filters: tuple[int, ...] = (16, 16, 16, 1)
    kernels: tuple[int, ...] = (5, 5, 5, 7)

    def __post_init__(self) -> None:
        require_positive(self, "modes", "width", "heads", "encoder_layers", "decoder_layers")
        require_non_negative(self, "spatial_layers")
        if self.width % self.heads:
            raise InputError(f"{self.heads} heads do not divide a width of {self.width}.")
        if (
            len(self.filters) != len(self.kernels)
            or min(self.filters + self.kernels, default=0) < 1
        ):
            raise InputError("filters and kernels must each give a number above 0 for each layer.")

    @property
    def unread(self) -> tuple[str, ...]:
        return ("lanes", "reach")

    def build(self, features: FeatureSpec) -> "StTransformer":
        if features.raster and not self.spatial_layers:
            raise InputError("Only the spatial encoder reads the map. Set features.raster=null.")
        return StTransformer(self, features)


class BitmapEncoder(Layer):
    """Gives each agent a copy of the raster with its own past stamped on a further channel."""

    config: StTransformerConfig
    spec: RasterSpec

    @nn.compact
    def __call__(self, raster: Array, agents: History) -> Float[Array, "batch agents features"]:
        stamps = self._stamps(agents)
        layers = list(zip(self.config.filters, self.config.kernels, strict=True))
        for number, (filters, kernel) in enumerate(layers, 1):
            conv = nn.Conv(filters, (kernel, kernel), 2, name=f"conv{number}", **self._dtypes)
            if number == 1:  # The layer is linear, so the map's share is worked out just once.
                shared = nn.Conv(
                    filters, (kernel, kernel), 2, use_bias=False, name="map", **self._dtypes
                )
                grid = conv(stamps) + shared(raster / 127.5 - 1)[:, None]
            else:
                grid = conv(nn.relu(grid))
        return grid.reshape(*agents.classes.shape, -1)

    @nn.nowrap
    def _stamps(self, agents: History) -> Float[Array, "batch agents rows columns 1"]:
        spec, xy_m = self.spec, jnp.where(agents.valid[..., None], agents.xy_m, 0.0)
        pixels = (np.array([spec.ahead_m, spec.left_m]) - xy_m) / spec.resolution_m - 0.5
        down, across = (
            nn.relu(1 - abs(pixels[..., axis, None] - np.arange(side)))
            for axis, side in enumerate(spec.shape)
        )
        recency = agents.valid * np.linspace(1, 2, agents.valid.shape[-1], dtype=np.float32)
        return jnp.einsum("bat,batr,batc->barc", recency, down, across)[..., None]


class DecoderStep(Layer):
    """Makes the next velocity from the last, reading the cached keys of all the earlier ones."""

    config: StTransformerConfig
    steps: int

    def setup(self) -> None:
        width, heads, layers = self.config.width, self.config.heads, self.config.decoder_layers
        self.embedding, self.velocity = (
            nn.Dense(width, **self._dtypes),
            output_layer((2,), "velocity", param_dtype=self.param_dtype),
        )
        self.own = [SigmoidAttention(width, heads, **self._dtypes) for _ in range(layers)]
        self.past = [SigmoidAttention(width, heads, **self._dtypes) for _ in range(layers)]

    def remember(self, encoded: Array, valid: Array) -> list[Memory]:
        return [layer.remember(encoded, encoded, valid) for layer in self.past]

    def __call__(
        self, carry: _Carry, step: Array, pasts: list[Memory], modes: Array
    ) -> tuple[_Carry, Array]:
        velocity, caches = carry
        place = jnp.asarray(time_encoding(self.steps, self.config.width))[step] + modes
        stream, updated = (self.embedding(velocity) + place)[:, :, None], []
        for own, past, cache, memory in zip(self.own, self.past, caches, pasts, strict=True):
            new = own.remember(stream, stream, jnp.ones(stream.shape[:-1], bool))
            updated.append(jax.tree.map(lambda old, x: _written(old, x, step), cache, new))
            stream = past(own(stream, updated[-1]), memory)
        velocity = self.velocity(stream[:, :, 0])
        return (velocity, updated), velocity


def _written(cache: Array, entry: Array, step: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(cache, entry.astype(cache.dtype), step, axis=2)


class StTransformer(Layer):
    config: StTransformerConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        config, window = self.config, self.features.window
        agents = with_target_first(inputs.target, inputs.neighbours)
        velocity = displacements(agents) * (window.rate_hz / SPEED_SCALE_MPS)
        keys = self._encode_space(inputs, agents) if config.spatial_layers else None
        stream = nn.Dense(config.width, name="embedding", **self._dtypes)(velocity)
        stream += time_encoding(window.history_steps, config.width)
        for number in range(1, config.encoder_layers + 1):
            layer = SigmoidAttention(
                config.width, config.heads, name=f"time{number}", **self._dtypes
            )
            memory = layer.remember(stream if keys is None else keys, stream, agents.valid)
            stream = layer(stream, memory)

        steps = self._decode(stream, agents.valid, velocity[:, :, -1])
        moved_m = steps.cumsum(axis=3) * (SPEED_SCALE_MPS / window.rate_hz)
        xy_m = agents.xy_m[:, None, :, -1:] + moved_m
        xy_m = jnp.where(agents.valid[:, None, :, -1:, None], xy_m, 0.0)
        logits = jnp.zeros((len(xy_m), 1))
        if config.modes > 1:
            scores = Mlp((config.width,), config.modes, name="logits", **self._dtypes)
            logits = scores(stream[:, 0, -1])
        others_m = xy_m[:, :, 1:] if inputs.neighbours else None
        return Forecast(xy_m[:, :, 0], logits, neighbours_xy_m=others_m)

    @nn.nowrap
    def _encode_space(self, inputs: Inputs, agents: History) -> Array:
        """Lets the agents at each step attend to each other. Their order carries no meaning."""
        config, heading_rad = self.config, agents.heading_rad[..., None]
        poses = [agents.xy_m / POSITION_SCALE_M, jnp.cos(heading_rad), jnp.sin(heading_rad)]
        stream = jnp.where(agents.valid[..., None], jnp.concatenate(poses, axis=-1), 0.0)
        stream = Mlp((config.width,), config.width, name="poses", **self._dtypes)(stream)
        if raster := self.features.raster:
            bitmaps = BitmapEncoder(config, raster, name="bitmaps", **self._dtypes)(
                jnp.asarray(inputs.raster), agents
            )
            stream += nn.Dense(config.width, name="bitmap_features", **self._dtypes)(bitmaps)[
                :, :, None
            ]
        stream, valid = stream.swapaxes(1, 2), agents.valid.swapaxes(1, 2)
        for number in range(1, config.spatial_layers + 1):
            layer = SigmoidAttention(
                config.width, config.heads, name=f"space{number}", **self._dtypes
            )
            stream = layer(stream, layer.remember(stream, stream, valid))
        return stream.swapaxes(1, 2)

    @nn.nowrap
    def _decode(
        self, encoded: Array, valid: Array, velocity: Array
    ) -> Float[Array, "batch modes agents steps 2"]:
        """Feeds each output back in, in training too. Each mode is another copy of the agents."""
        config, steps = self.config, self.features.window.future_steps
        decoder = DecoderStep(config, steps, name="decoder", **self._dtypes)
        (batch, agents), modes = valid.shape[:2], jnp.zeros(())
        if config.modes > 1:
            modes = self._param("modes", nn.initializers.normal(1.0), (config.modes, config.width))
            modes = modes.repeat(agents, axis=0)
        pasts, velocity = jax.tree.map(
            lambda x: jnp.concatenate([x] * config.modes, axis=1),
            (decoder.remember(encoded, valid), velocity),
        )
        zeros = jnp.zeros((*velocity.shape[:2], steps, config.heads, config.width // config.heads))
        empty = [Memory(zeros, zeros, jnp.zeros(zeros.shape[:3], bool))] * config.decoder_layers
        unroll = nn.scan(
            lambda module, carry, step, given: module(carry, step, *given),
            variable_broadcast="params",
            split_rngs={"params": False},
            in_axes=(0, nn.broadcast),
            out_axes=2,
        )
        _, velocities = unroll(decoder, (velocity, empty), jnp.arange(steps), (pasts, modes))
        return velocities.reshape(batch, config.modes, agents, steps, 2)
