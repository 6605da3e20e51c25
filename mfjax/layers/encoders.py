"""Encoders of agents' histories, and of a whole scene."""

from typing import Literal, NamedTuple, get_args

import chex
import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from input_pipeline.features.batch import Inputs
from mfjax.layers.base import Activation, Layer, require_choices
from mfjax.layers.recurrent import Carry, run_lstm
from mfjax.layers.tracks import state_features, with_target_first

InitialState = Literal["zeros", "xavier"]


class SequenceEncoder(Layer):
    """A stack of LSTMs over a sequence with gaps. It returns the last hidden state.

    h_t = LSTM(h_{t-1}, x_t) at a valid step, and h_t = h_{t-1} at any other.

    Attributes:
        conv_width: The width of a convolution over time before the LSTMs, or 0 for none.
        conv_steps: How many steps that convolution spans. At 1 it is a dense layer.
        activation: The convolution's activation.
        dropout: The rate between the LSTMs.
        initial_state: `zeros`, or with `xavier` a parameter that is drawn by Xavier's rule.

    Examples:
        >>> steps, valid = jnp.ones((4, 5, 3)), jnp.ones((4, 5), bool)
        >>> encoder = mfjax.layers.SequenceEncoder(width=16)
        >>> encoder.init_with_output(key, steps, valid)[0].shape
        (4, 16)
    """

    width: int = 64
    num_layers: int = 1
    conv_width: int = 0
    conv_steps: int = 3
    activation: Activation = nn.relu
    dropout: float = 0.0
    initial_state: InitialState = "zeros"

    @nn.compact
    def __call__(
        self,
        steps: Float[Array, "*batch steps features"],
        valid: Bool[Array, "*batch steps"],
        training: bool = False,
    ) -> Float[Array, "*batch width"]:
        chex.assert_shape(valid, steps.shape[:-1])
        require_choices(self, initial_state=get_args(InitialState))
        if self.conv_width:
            conv = nn.Conv(self.conv_width, (self.conv_steps,), name="conv", **self._dtypes)
            steps = self.activation(conv(jnp.where(valid[..., None], steps, 0.0)))
        cell = nn.OptimizedLSTMCell(self.width, name="cell", **self._dtypes)
        (_, hidden), steps = run_lstm(cell, steps, valid, self._start("start", valid))
        for number in range(2, self.num_layers + 1):
            steps = nn.Dropout(self.dropout, deterministic=not training)(steps)
            cell = nn.OptimizedLSTMCell(self.width, name=f"cell{number}", **self._dtypes)
            (_, hidden), steps = run_lstm(cell, steps, valid, self._start(f"start{number}", valid))
        return self._cast(hidden)

    @nn.nowrap
    def _start(self, name: str, valid: Array) -> Carry | None:
        if self.initial_state == "zeros":
            return None
        both = self._param(name, nn.initializers.xavier_uniform(), (2, self.width))
        both = jnp.broadcast_to(both.astype(jnp.float32), (*valid.shape[:-1], *both.shape))
        return both[..., 0, :], both[..., 1, :]


class Encoded(NamedTuple):
    """What an interaction takes: a vector for each agent, and a grid of features of the map."""

    target: Float[Array, "batch width"]
    neighbours: Float[Array, "batch agents width"]
    map: Float[Array, "batch rows columns channels"] | None


class SpatioTemporalEncoder(Layer):
    """The encoder of Dsouza (2021, section 3.2): LSTMs over time, and a network over the raster.

    One `SequenceEncoder`, whose fields these are too, reads the `state_features` of the target and
    of every neighbour.

    Attributes:
        backbone: Is called on `inputs.raster` and `training`, as a `ResNet` is. Without one the
            result has no map.

    Examples:
        >>> backbone = mfjax.layers.ResNet(depths=(1,), widths=(8,), block="basic", norm="layer")
        >>> encoder = mfjax.layers.SpatioTemporalEncoder(width=16, backbone=backbone)
        >>> encoded, variables = encoder.init_with_output(key, batch.inputs)
        >>> encoded.target.shape, encoded.neighbours.shape, encoded.map.shape
        ((4, 16), (4, 8, 16), (4, 8, 8, 8))
    """

    width: int = 64
    num_layers: int = 1
    conv_width: int = 0
    conv_steps: int = 3
    activation: Activation = nn.relu
    dropout: float = 0.0
    backbone: nn.Module | None = None
    initial_state: InitialState = "zeros"

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Encoded:
        chex.assert_rank(inputs.target.valid, 2)
        agents = with_target_first(inputs.target, inputs.neighbours)
        sizes = self.width, self.num_layers, self.conv_width, self.conv_steps
        encoder = SequenceEncoder(
            *sizes, self.activation, self.dropout, self.initial_state, name="states", **self._dtypes
        )
        tracks, grid = encoder(state_features(agents), agents.valid, training), None
        if self.backbone is not None:
            if inputs.raster is None:
                raise ValueError("A backbone reads the raster. Give the FeatureSpec a `raster`.")
            grid = self.backbone(jnp.asarray(inputs.raster), training)
        return Encoded(tracks[:, 0], tracks[:, 1:], grid)
