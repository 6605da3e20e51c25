"""WaleNet (Geisslinger et al., 2021): social pooling, a map, and a last layer that adapts."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.errors import InputError, require_positive
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.spec import FeatureSpec, RasterSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.base import Layer
from mfjax.layers.dense import output_layer
from mfjax.layers.gaussians import covariances
from mfjax.layers.social_grid import Grid
from mfjax.layers.tracks import POSITION_SCALE_M, SPEED_SCALE_MPS, displacements, with_target_first
from mfjax.models.base import ModelConfig

# 13 x 3 cells of 6 m, with the target in the middle one.
_SOCIAL_GRID = Grid(RasterSpec(ahead_m=39, behind_m=39, left_m=9, right_m=9, resolution_m=6), 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WaleNetConfig(ModelConfig):
    """The defaults are those of the GRU model that its authors ship.

    Attributes:
        width: That of the tracks' GRU. The decoder's is twice this, and the dense layers' half.
        channels: Those of each of the map's convolutions, after each of which the map is halved.
    """

    name: str = "walenet"
    width: int = 32
    channels: tuple[int, ...] = (32,) * 8

    def __post_init__(self) -> None:
        require_positive(self, "width")
        if self.width % 4:
            raise InputError(f"width must be a multiple of 4, not {self.width}.")
        if min(self.channels, default=0) < 1:
            raise InputError("channels must give a number above 0 for each layer.")

    @property
    def unread(self) -> tuple[str, ...]:
        return ("lanes", "reach")

    @property
    def sets_off_along_x(self) -> bool:
        return True

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("output",)

    def build(self, features: FeatureSpec) -> "WaleNet":
        return WaleNet(self, features)


class WaleNet(Layer):
    config: WaleNetConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        width, window = self.config.width, self.features.window
        agents = with_target_first(inputs.target, inputs.neighbours)
        velocity = displacements(agents) * (window.rate_hz / SPEED_SCALE_MPS)
        states = jnp.concatenate([agents.xy_m / POSITION_SCALE_M, velocity], axis=-1)
        states = jnp.where(agents.valid[..., None], states, 0.0)
        embedded = _leaky(nn.Dense(width // 2, name="embedding", **self._dtypes)(states))
        tracks = self._gru(width, "encoder", embedded)[:, :, -1]

        parts = [_leaky(nn.Dense(width // 2, name="dynamics", **self._dtypes)(tracks[:, 0]))]
        if inputs.neighbours is not None:
            parts.append(self._social(tracks[:, 1:], inputs.neighbours))
        if self.features.raster:
            parts.append(self._map(jnp.asarray(inputs.raster)))
        context = jnp.concatenate(parts, axis=-1)[:, None].repeat(window.future_steps, axis=1)
        decoded = self._gru(2 * width, "decoder", context)
        outputs = output_layer((5,), "output", param_dtype=self.param_dtype)(decoded)[:, None]
        velocity = velocity[:, :1, -1:] + outputs[..., :2]
        return Forecast(
            velocity.cumsum(axis=2) * (SPEED_SCALE_MPS / window.rate_hz),
            jnp.zeros((len(outputs), 1)),
            covariance_m2=covariances(outputs[..., 2:], window.future_times_s),
        )

    @nn.nowrap
    def _gru(self, width: int, name: str, steps: Array) -> Float[Array, "*batch steps width"]:
        zeros = jnp.zeros((*steps.shape[:-2], width), jnp.float32)
        rnn = nn.RNN(nn.GRUCell(width, name=name, **self._dtypes))
        return jnp.asarray(rnn(steps, initial_carry=zeros))

    @nn.nowrap
    def _social(self, tracks: Array, others: History) -> Array:
        """The convolutional social pooling of Deo and Trivedi (2018)."""
        width = self.config.width
        grid = _SOCIAL_GRID.scatter(tracks, others.xy_m[:, :, -1], others.valid[..., -1])
        for name, channels, kernel in (("social1", width, (3, 3)), ("social2", width // 4, (3, 1))):
            grid = _leaky(
                nn.Conv(channels, kernel, padding="VALID", name=name, **self._dtypes)(grid)
            )
        return nn.max_pool(grid, (2, 1), (2, 1), ((1, 1), (0, 0))).reshape(len(grid), -1)

    @nn.nowrap
    def _map(self, raster: Array) -> Array:
        """The pooling is its only nonlinearity, as in the original."""
        grid = raster / 255
        for number, channels in enumerate(self.config.channels, 1):
            grid = nn.Conv(channels, (3, 3), name=f"map{number}", **self._dtypes)(grid)
            grid = nn.max_pool(grid, (2, 2), (2, 2), "SAME")
        return grid.reshape(len(grid), -1)


def _leaky(hidden: Array) -> Array:
    return nn.leaky_relu(hidden, 0.1)
