"""VectorNet (Gao et al., 2020): tracks and lanes as polylines, with any decoder on top."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_positive, require_share
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.lanes import Lines
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.attention import masked_softmax
from mfjax.layers.base import Layer
from mfjax.layers.dense import Mlp
from mfjax.layers.tracks import POSITION_SCALE_M, SPEED_SCALE_MPS, displacements, with_target_first
from mfjax.models.base import ModelConfig
from mfjax.models.parts import DecoderConfig

Vectors = tuple[Float[Array, "batch lines vectors features"], Bool[Array, "batch lines vectors"]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class VectorNetConfig(ModelConfig):
    """A graph network over tracks and lanes as polylines.

    Attributes:
        modes: How many futures are forecast.
        width: The width of each layer.
        layers: The number of layers that encode a polyline.
        masked: The share of polylines that training hides, for the graph to rebuild.
    """

    name: str = "vectornet"
    modes: int = 6
    width: int = 64
    layers: int = 3
    masked: float = 0.1
    decoder: DecoderConfig = DecoderConfig()

    def __post_init__(self) -> None:
        require_positive(self, "modes", "width", "layers")
        require_share(self, "masked")
        if self.decoder.anchors:
            raise InputError("vectornet has no anchors. Set decoder.anchors=null.")

    @property
    def unread(self) -> tuple[str, ...]:
        return ("raster", "reach")

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("decoder",)

    def build(self, features: FeatureSpec) -> "VectorNet":
        return VectorNet(self, features)

    def positions_at(self, forecast: Forecast, window: Window, times_s: np.ndarray) -> Array:
        return self.decoder.positions_at(forecast, window, times_s)


class Subgraph(Layer):
    """Turns each polyline's vectors into one feature of unit length."""

    width: int
    layers: int

    @nn.compact
    def __call__(self, vectors: Array, valid: Array) -> Float[Array, "batch lines width"]:
        hidden, pooled = jnp.where(valid[..., None], vectors, 0.0), None
        for number in range(1, self.layers + 1):
            hidden = nn.Dense(self.width, name=f"vector{number}", **self._dtypes)(hidden)
            if pooled is not None:  # The same as appending it to every vector, for less work.
                hidden += nn.Dense(
                    self.width, use_bias=False, name=f"pooled{number}", **self._dtypes
                )(pooled)
            hidden = nn.relu(nn.LayerNorm(name=f"norm{number}", **self._dtypes)(hidden))
            pooled = jnp.where(valid[..., None], hidden, 0.0).max(axis=-2, keepdims=True)
        assert pooled is not None
        return pooled[..., 0, :] * jax.lax.rsqrt(jnp.square(pooled).sum(axis=-1) + 1e-6)


class VectorNet(Layer):
    config: VectorNetConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        config = self.config
        groups = [
            _track_vectors(
                with_target_first(inputs.target, inputs.neighbours), self.features.window
            )
        ]
        if inputs.lanes:
            groups.append(_lane_vectors(inputs.lanes))
        subgraph = Subgraph(config.width, config.layers, name="subgraph", **self._dtypes)
        # Unit length is a small input for a dense layer. This gives each channel unit size.
        nodes = jnp.concatenate([subgraph(*group) for group in groups], axis=1) * config.width**0.5
        valid = jnp.concatenate([is_valid.any(axis=-1) for _, is_valid in groups], axis=1)
        places = jnp.concatenate([_least_start(*group) for group in groups], axis=1)

        is_shown = nn.Dropout(config.masked, deterministic=not training)(jnp.ones(valid.shape)) > 0
        is_hidden = valid & ~is_shown & (jnp.arange(valid.shape[1]) > 0)
        shown = jnp.concatenate([jnp.where(is_hidden[..., None], 0.0, nodes), places], axis=-1)
        query, key, value = (
            nn.Dense(config.width, name=n, **self._dtypes)(shown) for n in ("query", "key", "value")
        )
        scores = query @ key.swapaxes(1, 2) / config.width**0.5
        graph = masked_softmax(scores, valid[:, None]) @ value

        rebuilt = Mlp((config.width,), config.width, name="completion", **self._dtypes)(graph)
        errors = optax.huber_loss(rebuilt, jax.lax.stop_gradient(nodes)).mean(axis=-1)
        decoder = config.decoder.build(
            self.features.window, config.modes, name="decoder", **self._dtypes
        )
        forecast = decoder(jnp.concatenate([nodes[:, :1], graph[:, :1]], axis=-1))
        completion = (is_hidden * errors).sum(axis=1) / jnp.maximum(is_hidden.sum(axis=1), 1)
        return forecast._replace(auxiliary=completion)


def _track_vectors(agents: History, window: Window) -> Vectors:
    """Each observed step ends a vector. One with no step before it has no length."""
    steps_m, is_target = displacements(agents), np.arange(agents.valid.shape[1]) == 0
    # A maximum over the steps cannot average out their noise. The mean velocity since each does.
    age_s = np.maximum(-window.history_times_s, 1 / window.rate_hz)[:, None]
    since_mps = (agents.xy_m[:, :, -1:] - agents.xy_m) / age_s
    rates = jnp.concatenate([steps_m * window.rate_hz, since_mps], axis=-1) / SPEED_SCALE_MPS
    attributes = (window.history_times_s, is_target[:, None], 0)
    return _vectors(agents.xy_m - steps_m, agents.xy_m, rates, attributes), agents.valid


def _lane_vectors(lanes: Lines) -> Vectors:
    start_m, end_m = lanes.xy_m[:, :, :-1], lanes.xy_m[:, :, 1:]
    directions = (end_m - start_m) / (
        jnp.linalg.norm(end_m - start_m, axis=-1, keepdims=True) + 1e-3
    )
    valid = jnp.broadcast_to(lanes.valid[..., None], start_m.shape[:-1])
    return _vectors(start_m, end_m, jnp.tile(directions, 2), (0, 0, 1)), valid


def _vectors(start_m: Array, end_m: Array, change: Array, attributes: tuple) -> Array:
    """The attributes are the time, whether it is the target's, and whether it is a lane's."""
    columns = [jnp.broadcast_to(value, start_m.shape[:-1])[..., None] for value in attributes]
    ends = [start_m / POSITION_SCALE_M, end_m / POSITION_SCALE_M]
    return jnp.concatenate([*ends, change, *columns], axis=-1, dtype=jnp.float32)


def _least_start(vectors: Array, valid: Array) -> Float[Array, "batch lines 2"]:
    """Tells hidden polylines apart."""
    least = jnp.where(valid[..., None], vectors[..., :2], jnp.inf).min(axis=-2)
    return jnp.where(valid.any(axis=-1, keepdims=True), least, 0.0)
