"""A model of whole scenes, for any road user, with or without a map.

Each track and each piece of map is encoded once, in its own frame. Every agent then attends to
those near it. What it attends to does not change from block to block, so a scene can be forecast
in parts of a fixed size, and the map's tokens can be kept.
"""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_positive, require_share
from input_pipeline.features.agent_frames import Pasts
from input_pipeline.features.batch import Inputs
from input_pipeline.features.map_pieces import Pieces
from input_pipeline.features.scene_graph import scored_window
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Curve, Forecast
from mfjax.layers.base import Layer
from mfjax.layers.relative_attention import Nearby, RelativeAttention
from mfjax.layers.retiming import positions_between_steps
from mfjax.layers.scene_encoders import MapEncoder, Tokens, TrackEncoder
from mfjax.layers.velocity_decoder import VelocityDecoder
from mfjax.models.base import ModelConfig
from mfjax.models.mode_selection import ModeOrder


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneralConfig(ModelConfig):
    """A transformer over the agents and map pieces of a whole scene.

    Attributes:
        modes: How many futures are forecast.
        width: The width of the encoding of an agent that is forecast.
        pair_width: The width of the tokens that it attends to.
        depth: The number of transformer blocks.
        heads: The number of attention heads.
        expansion: How many times wider than `width` their hidden layers are.
        degree: The degree of the Legendre series of each mode's positions.
        dropout: The rate on each block's updates, and the share of near things that are hidden.
        remat: Whether each block is computed again for its gradient, to save memory.
    """

    name: str = "general"
    order: ModeOrder = "trained"
    modes: int = 6
    width: int = 128
    pair_width: int = 48
    depth: int = 3
    heads: int = 4
    expansion: int = 2
    degree: int = 5
    dropout: float = 0.0
    remat: bool = False

    def __post_init__(self) -> None:
        require_positive(self, "modes", "width", "depth", "heads", "expansion", "degree")
        require_share(self, "dropout")
        if self.pair_width < 2:
            raise InputError(f"pair_width must be 2 or more, not {self.pair_width}.")

    @property
    def unread(self) -> tuple[str, ...]:
        return ("neighbours", "raster", "lanes", "reach")

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("decoder",)

    def build(self, features: FeatureSpec) -> "General":
        if not features.scene:
            raise InputError(f"{self.name} reads features.scene. Set features.scene.agents=8.")
        return General(self, features)

    def positions_at(
        self, forecast: Forecast, window: Window, times_s: Float[np.ndarray, "times"]
    ) -> Float[Array, "batch modes times 2"]:
        if forecast.curve is None:
            return positions_between_steps(forecast, window, times_s)
        decoder = VelocityDecoder(self.modes, self.degree, window, parent=None)
        return decoder.basis.positions(forecast.curve, times_s)


class General(Layer):
    """`__call__` takes a batch. Its three stages are there for a forecaster to run apart."""

    config: GeneralConfig
    features: FeatureSpec

    def setup(self) -> None:
        config, window, dtypes = self.config, self.features.window, self._dtypes
        self.own_encoder = TrackEncoder(config.width, window, **dtypes)
        self.track_encoder = TrackEncoder(config.pair_width, window, **dtypes)
        self.map_encoder = MapEncoder(config.pair_width, **dtypes)
        self.attention = RelativeAttention(
            depth=config.depth,
            heads=config.heads,
            pair_width=config.pair_width,
            expansion=config.expansion,
            dropout=config.dropout,
            remat=config.remat,
            **dtypes,
        )
        self.norm = nn.RMSNorm(**dtypes)
        self.decoder = VelocityDecoder(
            config.modes, config.degree, window, 2 * config.width, **dtypes
        )

    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        if (graph := inputs.scene) is None:
            raise ValueError("The batch has no scene graph. Build it with the model's `features`.")
        batch, count = graph.near_agents.valid.shape[:2]
        own = jax.tree.map(lambda x: jax.lax.collapse(x[:, :count], 0, 2), graph.agents)
        agents = Nearby.gather(self.encode_tracks(graph.agents), graph.near_agents)
        pieces = Nearby.gather(self.encode_map(graph.pieces), graph.near_pieces)
        encoding = self._attend(own, agents, pieces, training)
        each = self.decoder(encoding, own, scored_window(self.features.window).future_times_s)
        each = jax.tree.map(lambda x: x.reshape(batch, count, *x.shape[1:]), each)
        target = self.decoder(*jax.tree.map(lambda x: x[::count], (encoding, own)))
        return _moved(target, graph.target_pose)._replace(agents=each)

    def encode_tracks(self, pasts: Pasts) -> Tokens:
        return self.track_encoder(pasts)

    def encode_map(self, pieces: Pieces) -> Tokens:
        return self.map_encoder(pieces)

    def decode(self, pasts: Pasts, agents: Nearby, pieces: Nearby, times_s: np.ndarray) -> Forecast:
        """Forecasts some agents, each in its own frame."""
        return self.decoder(self._attend(pasts, agents, pieces, training=False), pasts, times_s)

    @nn.nowrap
    def _attend(self, pasts: Pasts, agents: Nearby, pieces: Nearby, training: bool) -> Array:
        encoding = self.own_encoder(pasts).features
        return self.norm(self.attention(encoding, pasts.velocity_mps, (agents, pieces), training))


def _moved(forecast: Forecast, pose: Float[Array, "batch 4"]) -> Forecast:
    """Returns forecasts in the frames in which their own have these poses."""
    assert forecast.curve and forecast.covariance_m2 is not None
    shift_m, cos, sin = pose[:, None, None, :2], pose[:, 2], pose[:, 3]
    axes = jnp.stack([cos, -sin, sin, cos], axis=-1).reshape(-1, 1, 1, 2, 2)

    def turned(vectors: Array) -> Array:
        return (axes * vectors[..., None, :]).sum(axis=-1)

    exact = jax.lax.Precision.HIGHEST
    half = jnp.matmul(axes, forecast.covariance_m2, precision=exact)
    return forecast._replace(
        xy_m=turned(forecast.xy_m) + shift_m,
        covariance_m2=jnp.matmul(half, axes.swapaxes(-1, -2), precision=exact),
        curve=Curve(turned(forecast.curve.coefficients_m).at[:, :, :1].add(shift_m)),
    )
