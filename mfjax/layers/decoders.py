"""From a context to trajectories and their probabilities."""

from collections.abc import Callable
from typing import Literal

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from mfjax.data.forecast import Curve, Forecast
from mfjax.layers.base import Activation, Layer
from mfjax.layers.bases import Basis, BasisName
from mfjax.layers.dense import ModeDense, output_layer
from mfjax.layers.encoders import SequenceEncoder
from mfjax.layers.gaussians import covariances
from mfjax.layers.recurrent import run_lstm
from mfjax.layers.tracks import POSITION_SCALE_M

# What an output of 1 stands for, so that outputs stay near unit scale.
_FIRST_COEFFICIENT_M = 10.0
_UNIT_SPEED_MPS = 4.0
_SCORE_ENCODER_SHARE = 4

Features = Float[Array, "batch #modes width"]
# Makes the named output, of a given shape for each mode.
_Outputs = Callable[[tuple[int, ...], str], Array]


class Decoder(Layer):
    """What the decoders share. With anchors, their positions are offsets."""

    window: Window
    modes: int = 6
    width: int = 512
    activation: Activation = nn.relu

    @nn.nowrap
    def _checked(self, features: Array) -> Features:
        features = features[:, None] if features.ndim == 2 else features
        chex.assert_shape(features, (None, {1, self.modes}, None))
        return features

    @nn.nowrap
    def _for_each_mode(self, features: Features) -> Array:
        return jnp.broadcast_to(features, (len(features), self.modes, features.shape[-1]))

    @nn.nowrap
    def _shared_outputs(self, hidden: Features) -> _Outputs:
        """One context gets outputs for every mode. Several contexts share one set of weights."""

        def outputs(shape: tuple[int, ...], name: str) -> Array:
            if hidden.shape[1] == self.modes:
                # A bias that all the logits share would change no probability.
                return output_layer(
                    shape, name, use_bias=name != "logit", param_dtype=self.param_dtype
                )(hidden)
            return output_layer((self.modes, *shape), name, param_dtype=self.param_dtype)(
                hidden[:, 0]
            )

        return outputs


class _CurveDecoder(Decoder):
    basis: Literal["direct", BasisName] = "legendre"
    degree: int = 5
    gaussian: bool = False

    @nn.nowrap
    def _trajectories(self, outputs: _Outputs, logits: Array) -> Forecast:
        window, times_s = self.window, self.window.future_times_s
        spread = None
        if self.gaussian:
            spread = covariances(outputs((len(times_s), 3), "spread"), times_s)
        if self.basis == "direct":
            reach_m = (_UNIT_SPEED_MPS * times_s[:, None]).astype(np.float32)
            xy_m = reach_m * outputs((len(times_s), 2), "positions")
            return Forecast(xy_m, logits, covariance_m2=spread)

        basis = Basis(self.basis, self.degree, window)
        # Paths are smooth, so their coefficients shrink with degree.
        scales_m = (_FIRST_COEFFICIENT_M / np.maximum(basis.orders, 1) ** 2).astype(np.float32)
        curve = Curve(scales_m[:, None] * outputs((len(scales_m), 2), "coefficients"))
        if basis.name == "taylor":
            curve = curve._replace(centre=jnp.tanh(outputs((1,), "centre")[..., 0]))
        xy_m = basis.positions(curve, np.concatenate([window.history_times_s, times_s]))
        past_m, future_m = jnp.split(xy_m, [window.history_steps], axis=2)
        return Forecast(future_m, logits, history_xy_m=past_m, covariance_m2=spread, curve=curve)


class MlpDecoder(_CurveDecoder):
    """One hidden layer, which gives each mode a curve and a logit (Dsouza 2021, section 3.4).

    Mode m is at sum_n c_mn phi_n(t), for the coefficients c that the network outputs and the terms
    phi of a `Basis`. The curve spans the history too, and the forecast holds that fit. It takes
    features of shape (batch, width), (batch, 1, width) or (batch, modes, width).

    Attributes:
        window: The times to forecast for.
        basis: The name of a `Basis`, or `direct` to output each future position itself.
        degree: The degree of the basis.
        gaussian: Whether each position also gets a covariance.

    Examples:
        >>> decoder = mfjax.layers.MlpDecoder(features.window, modes=6, width=32)
        >>> forecast, variables = decoder.init_with_output(key, jnp.ones((4, 16)))
        >>> forecast.xy_m.shape, forecast.logits.shape, forecast.curve.coefficients_m.shape
        ((4, 6, 12, 2), (4, 6), (4, 6, 6, 2))
    """

    @nn.compact
    def __call__(self, features: Features) -> Forecast:
        hidden = self.activation(
            nn.Dense(self.width, name="hidden", **self._dtypes)(self._checked(features))
        )
        outputs = self._shared_outputs(hidden)
        return self._trajectories(outputs, outputs((1,), "logit")[..., 0])


class ClassifierDecoder(Decoder):
    """A logit for each anchor, and no offsets (Phan-Minh et al., 2020)."""

    @nn.compact
    def __call__(self, features: Features) -> Forecast:
        hidden = self.activation(nn.Dense(self.width, name="hidden", **self._dtypes)(features))
        logits = self._shared_outputs(hidden)((1,), "logit")[..., 0]
        return Forecast(jnp.zeros((*logits.shape, self.window.future_steps, 2)), logits)


class HeadsDecoder(_CurveDecoder):
    """A trajectory head for each mode, and a score head that reads it (Pathiraja et al., III-E).

    Unlike in `MlpDecoder`, whose fields and shapes it has, the modes share no weights.

    Examples:
        >>> decoder = mfjax.layers.HeadsDecoder(features.window, modes=3, width=32, basis="direct")
        >>> decoder.init_with_output(key, jnp.ones((4, 16)))[0].xy_m.shape
        (4, 3, 12, 2)
    """

    @nn.compact
    def __call__(self, features: Features) -> Forecast:
        features, width = self._for_each_mode(self._checked(features)), self.width
        hidden = self.activation(ModeDense((width,), name="hidden", **self._dtypes)(features))
        forecast = self._trajectories(
            lambda shape, name: ModeDense(shape, is_output=True, name=name, **self._dtypes)(hidden),
            jnp.zeros(()),
        )
        narrow = max(width // _SCORE_ENCODER_SHARE, 1)
        encoder = SequenceEncoder(
            narrow, conv_width=narrow, activation=self.activation, name="path", **self._dtypes
        )
        # The scores must not bend the paths to make them easier to tell apart.
        path = jax.lax.stop_gradient(forecast.xy_m) / POSITION_SCALE_M
        joined = jnp.concatenate([features, encoder(path, jnp.ones(path.shape[:-1], bool))], -1)
        hidden = self.activation(ModeDense((width,), name="score", **self._dtypes)(joined))
        return forecast._replace(
            logits=ModeDense((1,), True, name="logit", **self._dtypes)(hidden)[..., 0]
        )


class LstmDecoder(Decoder):
    """One LSTM unrolls every mode, and one network scores them all (Messaoud et al., 2020).

    Position t is the sum of the LSTM's first t outputs. It takes features as `MlpDecoder` does.

    Attributes:
        gaussian: Whether each position also gets a covariance.

    Examples:
        >>> decoder = mfjax.layers.LstmDecoder(features.window, modes=3, width=8, gaussian=True)
        >>> decoder.init_with_output(key, jnp.ones((4, 16)))[0].covariance_m2.shape
        (4, 3, 12, 2, 2)
    """

    gaussian: bool = False

    @nn.compact
    def __call__(self, features: Features) -> Forecast:
        features, width, times_s = self._checked(features), self.width, self.window.future_times_s
        inputs = nn.Dense(width, name="input", **self._dtypes)(self._for_each_mode(features))
        inputs += self._param("modes", nn.initializers.normal(1.0), (self.modes, width))
        cell = nn.OptimizedLSTMCell(width, name="cell", **self._dtypes)
        _, states = run_lstm(cell, inputs[:, :, None].repeat(len(times_s), axis=2))
        # An LSTM's state lies within 1 of 0, so its outputs need a larger unit than an MLP's.
        step_m = (
            2
            * _UNIT_SPEED_MPS
            / self.window.rate_hz
            * output_layer((2,), "step", param_dtype=self.param_dtype)(states)
        )
        spread = None
        if self.gaussian:
            spread = covariances(
                output_layer((3,), "spread", param_dtype=self.param_dtype)(states), times_s
            )
        hidden = self.activation(
            nn.Dense(width, name="score", **self._dtypes)(features.reshape(len(features), -1))
        )
        logits = output_layer((self.modes,), "logit", param_dtype=self.param_dtype)(hidden)
        return Forecast(step_m.cumsum(axis=2), logits, covariance_m2=spread)
