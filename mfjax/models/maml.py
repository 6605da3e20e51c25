"""Dsouza (2021), Experiment 6: a trained basis-decoder model, with a residual decoder to adapt."""

import dataclasses
import math

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_positive
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Curve, Forecast
from mfjax.layers.base import Layer
from mfjax.layers.bases import Basis, weighted_sum
from mfjax.layers.decoders import Features
from mfjax.layers.dense import output_layer
from mfjax.layers.tracks import SPEED_SCALE_MPS
from mfjax.models.composed import Composed, ComposedConfig

_HISTORY_POINTS, _SPREAD_M = 5, 10.0
_BENDS_M = (3.0, 1.0, 0.5)  # The root mean square of each, for an output of 1.


@dataclasses.dataclass(frozen=True, kw_only=True)
class MamlConfig(ComposedConfig):
    """A trained model with a residual decoder. Its other settings come from `train.init_from`.

    Attributes:
        residual_width: The width of the residual decoder's hidden layer.
    """

    name: str = "maml"
    residual_width: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "residual_width")
        if self.decoder.basis == "direct":
            raise InputError(
                "maml corrects a curve's coefficients, and a direct decoder has none. Start from a "
                "model with a basis decoder, such as stse."
            )

    @property
    def added_to_base(self) -> tuple[str, ...]:
        return ("residual",)

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("residual/output",)

    @property
    def meta_learnt_paths(self) -> tuple[str, ...]:
        return ("residual", "decoder/logit")

    def build(self, features: FeatureSpec) -> "Maml":
        super().build(features)
        return Maml(self, features)


class Maml(Composed):
    config: MamlConfig

    @nn.nowrap
    def _decode(self, inputs: Inputs, features: Features) -> Forecast:
        basis = self.config.decoder.basis_over(self.features.window)
        assert basis is not None
        residual = Residual(basis, self.config.residual_width, name="residual", **self._dtypes)
        return residual(super()._decode(inputs, features), features, inputs.target)


class Residual(Layer):
    """Adds to each mode's curve and logit. Its output layer starts at zero, and alone adapts.

    A few gradient steps go far only where inputs are unlike each other and outputs are likely
    corrections. So that layer reads changes of velocity and not positions, and it weighs curves
    that leave from the present position, not the basis's own terms.
    """

    basis: Basis
    width: int

    @nn.compact
    def __call__(self, base: Forecast, features: Features, history: History) -> Forecast:
        assert base.curve is not None
        assert base.history_xy_m is not None
        (batch, modes), window = base.logits.shape, self.basis.window

        def joined(*parts: Array) -> Array:
            each = [jnp.broadcast_to(part, (batch, modes, part.shape[-1])) for part in parts]
            return jnp.concatenate(each, axis=-1)

        motion = joined(_past_motion(history, window)[:, None], *_forecast_motion(base.xy_m))
        hidden = nn.tanh(
            nn.Dense(self.width, name="hidden", **self._dtypes)(joined(features, motion))
        )
        read = joined(hidden / math.sqrt(self.width), motion, jnp.eye(modes))
        layer = output_layer(
            (1 + 2 * len(_BENDS_M),),
            "output",
            False,
            nn.initializers.zeros,
            param_dtype=self.param_dtype,
        )
        output = layer(read)

        weights = output[..., 1:].reshape(batch, modes, -1, 2)
        added = Curve(weighted_sum(bends(self.basis), weights), base.curve.centre)
        return base._replace(
            xy_m=base.xy_m + self.basis.positions(added, window.future_times_s),
            history_xy_m=base.history_xy_m + self.basis.positions(added, window.history_times_s),
            logits=base.logits + output[..., 0],
            curve=added._replace(coefficients_m=base.curve.coefficients_m + added.coefficients_m),
        )


def bends(basis: Basis) -> Inexact[np.ndarray, "terms bends"]:
    """Returns the coefficients of t^2, t and t^3, made orthogonal over the future."""
    window = basis.window
    times_s = np.linspace(-window.history_s, window.future_s, 64)
    powers = (times_s[:, None] / window.future_s) ** np.array([2, 1, 3])
    ahead = powers[times_s > 0]
    whitening = np.linalg.inv(np.linalg.cholesky(ahead.T @ ahead / len(ahead))).T
    return np.linalg.lstsq(basis.terms(times_s), powers @ whitening * _BENDS_M, rcond=None)[0]


def _past_motion(history: History, window: Window) -> Float[Array, "batch width"]:
    """Returns the last velocity and its changes before, at a few moments, near unit scale."""
    steps = np.linspace(0, window.history_steps - 1, _HISTORY_POINTS).round().astype(int)
    valid = history.valid[:, steps, None]
    xy_m, is_known = jnp.where(valid, history.xy_m[:, steps], 0.0), valid[:, 1:] & valid[:, :-1]
    apart_s = np.maximum(np.diff(steps), 1).astype(np.float32)[:, None] / window.rate_hz
    velocity_mps = jnp.where(is_known, jnp.diff(xy_m, axis=1) / apart_s, 0.0)
    changes_mps = jnp.where(is_known[:, 1:] & is_known[:, :-1], jnp.diff(velocity_mps, axis=1), 0.0)
    ahead_mps, aside_mps = jnp.split(velocity_mps[:, -1], 2, axis=-1)
    small_mps = jnp.concatenate([aside_mps, changes_mps.reshape(len(xy_m), -1)], axis=-1)
    return jnp.concatenate([ahead_mps / SPEED_SCALE_MPS, jnp.arcsinh(small_mps) / 2], axis=-1)


def _forecast_motion(xy_m: Float[Array, "batch modes steps 2"]) -> tuple[Array, Array]:
    """Returns how the modes bend on average, and where each ends beside the others."""
    mean_m = xy_m.mean(axis=1, keepdims=True)
    bend_m = mean_m[:, :, -1] - 2 * mean_m[:, :, (xy_m.shape[2] - 1) // 2]
    return bend_m / _SPREAD_M, (xy_m - mean_m)[:, :, -1] / _SPREAD_M
