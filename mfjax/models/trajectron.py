"""Trajectron++ (Salzmann et al., 2020): a discrete latent, and controls fed to dynamics."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from input_pipeline.errors import InputError, require_positive, require_share
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.scene import AgentClass
from mfjax.data.forecast import Forecast
from mfjax.layers import dynamics
from mfjax.layers.attention import AdditiveAttention
from mfjax.layers.base import Layer
from mfjax.layers.dense import output_layer
from mfjax.layers.encoders import SequenceEncoder
from mfjax.layers.tracks import displacements, state_features
from mfjax.models.base import ModelConfig

_RADII_M = np.array([30, 20, 10], np.float32)  # By how many of the two agents are on foot.
_FADE_IN_STEPS, _RELATIVE_SPEED_MPS = 4, 10.0
# What an output of 1 stands for: a yaw rate and an acceleration, or a walker's velocity.
_CONTROL_UNITS = np.array([[0.1, 1.0], [1.0, 1.0]], np.float32)
_HEADING_OFFSET_RAD = 0.1
_MAX_CORRELATION, _LEAST_DEVIATION_M = 0.95, 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrajectronConfig(ModelConfig):
    """The defaults are those of the authors' nuScenes model. Without a raster it has no map.

    Attributes:
        modes: How many values the latent has. Each gives a mode.
        width: The width of each encoding: of the history, of the neighbours and of the map.
        decoder_width: The width of the recurrent decoder.
        channels, kernels, strides: One number for each of the map's unpadded convolutions.
        dropout: The dropout rate on the encoding.
    """

    name: str = "trajectron++"
    modes: int = 25
    width: int = 32
    decoder_width: int = 128
    channels: tuple[int, ...] = (10, 20, 10, 1)
    kernels: tuple[int, ...] = (5, 5, 5, 3)
    strides: tuple[int, ...] = (2, 2, 1, 1)
    dropout: float = 0.25

    def __post_init__(self) -> None:
        require_positive(self, "modes", "width", "decoder_width")
        require_share(self, "dropout")
        lists = self.channels, self.kernels, self.strides
        if len(set(map(len, lists))) > 1 or min(sum(lists, ()), default=0) < 1:
            raise InputError(
                "channels, kernels and strides must each give a number above 0 for each layer."
            )

    @property
    def unread(self) -> tuple[str, ...]:
        return ("lanes", "reach")

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("decoder/controls", "prior")

    def build(self, features: FeatureSpec) -> "Trajectron":
        if features.raster:
            side = min(features.raster.shape)
            for kernel, stride in zip(self.kernels, self.strides, strict=True):
                side = (side - kernel) // stride + 1
            if side < 1:
                raise InputError(
                    f"A raster of {features.raster.shape} pixels is too small for the map's "
                    "convolutions. Enlarge it, or lower model.kernels and model.strides."
                )
        return Trajectron(self, features)


class Trajectron(Layer):
    """Mode z is the future given the latent's value z, and the logits are the prior over z."""

    config: TrajectronConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        config, target, width = self.config, inputs.target, self.config.width
        states = jnp.where(target.valid[..., None], state_features(target), 0.0)
        parts = [SequenceEncoder(width, name="history", **self._dtypes)(states, target.valid)]
        if inputs.neighbours is not None:
            parts.append(self._edges(parts[0], states, target, inputs.neighbours))
        if self.features.raster:
            parts.append(self._map(jnp.asarray(inputs.raster)))
        encoding = jnp.concatenate(parts, axis=-1)
        encoding = nn.Dropout(config.dropout, deterministic=not training)(encoding)
        walks = _walks(target)
        encoding = jnp.concatenate([encoding, states[:, -1], walks[:, None]], axis=-1)

        hidden = nn.relu(nn.Dense(width, name="prior_hidden", **self._dtypes)(encoding))
        logits = output_layer((config.modes,), "prior", param_dtype=self.param_dtype)(hidden)
        decoder = ControlDecoder(
            config.modes,
            config.decoder_width,
            self.features.window.future_steps,
            name="decoder",
            **self._dtypes,
        )
        offset = output_layer((1,), "heading", param_dtype=self.param_dtype)(encoding)
        xy_m, covariance_m2 = self._integrated(decoder(encoding, walks), target, jnp.tanh(offset))
        return Forecast(xy_m, logits, covariance_m2=covariance_m2)

    @nn.nowrap
    def _edges(self, query: Array, states: Array, target: History, others: History) -> Array:
        """Encodes the sum of each class of neighbour, and then attends over the classes."""
        sums = summed_neighbours(target, others, self.features.window.rate_hz)
        width = self.config.width
        classes = [
            SequenceEncoder(width, name=name, **self._dtypes)(
                jnp.concatenate([sums[:, place], states], axis=-1), target.valid
            )
            for place, name in enumerate(("vehicles", "pedestrians"))
        ]
        attention = AdditiveAttention(width, name="influence", **self._dtypes)
        return attention(query, jnp.stack(classes, axis=1))[0][:, 0]

    @nn.nowrap
    def _map(self, raster: Array) -> Array:
        config, grid = self.config, raster / 127.5 - 1
        layers = zip(config.channels, config.kernels, config.strides, strict=True)
        for number, (channels, kernel, stride) in enumerate(layers, 1):
            conv = nn.Conv(
                channels, (kernel, kernel), stride, "VALID", name=f"conv{number}", **self._dtypes
            )
            grid = nn.leaky_relu(conv(grid), 0.2)
        return nn.Dense(config.width, name="map", **self._dtypes)(grid.reshape(len(grid), -1))

    @nn.nowrap
    def _integrated(self, outputs: Array, target: History, offset: Array) -> dynamics.Positions:
        """Pedestrians are single integrators, and all others unicycles."""
        walks, step_s = _walks(target)[:, None, None, None], 1 / self.features.window.rate_hz
        units = jnp.where(walks, _CONTROL_UNITS[1], _CONTROL_UNITS[0])
        controls, deviation = units * outputs[..., :2], units * nn.softplus(outputs[..., 2:4])
        correlation = _MAX_CORRELATION * jnp.tanh(outputs[..., 4, None, None])
        spread = deviation[..., :, None] * deviation[..., None, :]
        spread *= jnp.where(np.eye(2, dtype=bool), 1.0, correlation)

        heading_rad = target.heading_rad[:, -1:] + _HEADING_OFFSET_RAD * offset
        speed_mps = _speeds(target)[:, -1:]
        driven = dynamics.unicycle(heading_rad, speed_mps, controls, spread, step_s)
        walked = dynamics.single_integrator(
            _velocities(target, 1 / step_s)[:, None, -1:] + controls, spread, step_s
        )
        covariance_m2 = jnp.where(walks[..., None], walked[1], driven[1])
        # A unicycle at rest cannot move sideways, which no tracker's noise respects.
        floor_m2 = _LEAST_DEVIATION_M**2 * np.eye(2, dtype=np.float32)
        return jnp.where(walks, walked[0], driven[0]), covariance_m2 + floor_m2


class ControlDecoder(Layer):
    """A GRU that reads the latent, the encoding and its last control, and gives the next one.

    Its five outputs are two means, two deviations and a correlation, before any scaling.
    """

    modes: int
    width: int
    steps: int

    @nn.compact
    def __call__(
        self, encoding: Float[Array, "batch width"], walks: Bool[Array, "batch"]
    ) -> Float[Array, "batch modes steps 5"]:
        # The latent and the encoding are the same at each step, so their share of the three gates
        # is worked out once, with the first state. On a one-hot latent a dense layer is a table.
        table = self._param("latent", nn.initializers.normal(1.0), (self.modes, 4 * self.width))
        given = nn.Dense(4 * self.width, name="encoding", **self._dtypes)(encoding)[:, None] + table
        state, gates = jnp.split(given, [self.width], axis=-1)
        first = output_layer((2,), "first_control", param_dtype=self.param_dtype)(encoding)
        carry = jnp.tanh(state), first[:, None].repeat(self.modes, axis=1)

        def step(module: ControlDecoder, carry: tuple, _: None) -> tuple[tuple, Array]:
            return module._step(carry, gates, walks)

        unroll = nn.scan(
            step, variable_broadcast="params", split_rngs={"params": False}, length=self.steps
        )
        return jnp.moveaxis(unroll(self, carry, None)[1], 0, 2)

    @nn.nowrap
    def _step(self, carry: tuple, gates: Array, walks: Array) -> tuple[tuple, Array]:
        (state, control), size = carry, 3 * self.width
        gates += nn.Dense(size, use_bias=False, name="control", **self._dtypes)(control)
        recurrent = nn.Dense(
            size, kernel_init=nn.initializers.orthogonal(), name="state", **self._dtypes
        )
        given, own = jnp.split(gates, 3, axis=-1), jnp.split(recurrent(state), 3, axis=-1)
        reset, keep = nn.sigmoid(given[0] + own[0]), nn.sigmoid(given[1] + own[1])
        state = keep * state + (1 - keep) * jnp.tanh(given[2] + reset * own[2])
        both = output_layer((10,), "controls", param_dtype=self.param_dtype)(state)
        outputs = jnp.where(walks[:, None, None], both[..., 5:], both[..., :5])
        return (state, outputs[..., :2]), outputs


def summed_neighbours(
    target: History, others: History, rate_hz: float
) -> Float[Array, "batch 2 steps 5"]:
    """Returns, for vehicles and for pedestrians, the sum of their states at each step.

    A state is a position and a velocity relative to the target's present ones, and a 1 that counts
    it. A neighbour counts if it is within the radius now, and fully once it has been for 4 steps.
    """
    radius_m = jnp.asarray(_RADII_M)[_walks(others).astype(int) + _walks(target)[:, None]]
    both = others.valid & target.valid[:, None]
    apart_m = jnp.where(both[..., None], others.xy_m - target.xy_m[:, None], 0.0)
    is_near = both & (jnp.square(apart_m).sum(axis=-1) <= radius_m[..., None] ** 2)
    weights = is_near[..., -1] * is_near[..., -_FADE_IN_STEPS:].mean(axis=-1)
    relative_mps = _velocities(others, rate_hz) - _velocities(target, rate_hz)[:, None, -1:]
    counts = others.valid[..., None]
    parts = [others.xy_m / radius_m[..., None, None], relative_mps / _RELATIVE_SPEED_MPS, counts]
    states = jnp.where(others.valid[..., None], jnp.concatenate(parts, axis=-1), 0.0)
    by_class = weights[..., None] * jax.nn.one_hot(_walks(others).astype(int), 2)
    return jnp.einsum("bac,batf->bctf", by_class, states)


def _walks(agents: History) -> Bool[Array, "*agents"]:
    return jnp.asarray(agents.classes) == AgentClass.PEDESTRIAN


def _speeds(agents: History) -> Float[Array, "*agents steps"]:
    return jnp.where(agents.kinematics_valid[..., 0], agents.kinematics[..., 0], 0.0)


def _velocities(agents: History, rate_hz: float) -> Float[Array, "*agents steps 2"]:
    """These are backward differences. The published ones were central, and so held the future.

    At the first sighting, a measured speed along the heading stands in.
    """
    heading_rad = jnp.where(agents.valid, agents.heading_rad, 0.0)
    ahead = jnp.stack([jnp.cos(heading_rad), jnp.sin(heading_rad)], axis=-1)
    was_seen = jnp.roll(agents.valid, 1, axis=-1).at[..., 0].set(False)
    measured_mps = _speeds(agents)[..., None] * ahead
    return jnp.where(was_seen[..., None], displacements(agents) * rate_hz, measured_mps)
