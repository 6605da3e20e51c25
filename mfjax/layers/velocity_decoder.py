"""A decoder whose modes are Legendre series of the velocity, about a constant one."""

import dataclasses
import functools

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.features.agent_frames import Pasts
from mfjax.data.forecast import Curve, Forecast
from mfjax.layers.base import Layer
from mfjax.layers.bases import Basis, weighted_sum
from mfjax.layers.dense import output_layer
from mfjax.layers.scene_encoders import deviations

_LEAST_DEVIATION_M, _MOST_CORRELATION = 0.02, 0.95
_FILTERED_TERMS = 3  # The present position, and the first two terms of the velocity.


class VelocityDecoder(Layer):
    """Dsouza's orthogonal-basis decoder, on the velocity: p(t) = p_0 + integral of sum w_n P_n.

    The weights w_n are residuals on the agent's recent velocity, so an untrained decoder keeps it
    up. The present position p_0 and the first weights also get a weighted sum of the past's
    deviations, as from a Kalman filter whose gains the encoding chooses. Each position has a
    covariance, which is a smooth function of time.

    Attributes:
        degree: The degree of the positions' series. The velocity's is one less.

    Examples:
        >>> pasts = jax.tree.map(lambda x: x[:, 0], graph.agents)
        >>> decoder = mfjax.layers.VelocityDecoder(modes=6, degree=5, window=features.window)
        >>> forecast, _ = decoder.init_with_output(key, jnp.zeros((4, 32)), pasts)
        >>> forecast.xy_m.shape, forecast.covariance_m2.shape
        ((4, 6, 12, 2), (4, 6, 12, 2, 2))
    """

    modes: int
    degree: int
    window: Window
    width: int = 256

    @property
    def basis(self) -> Basis:
        """That of the forecasts' `curve`."""
        return Basis("legendre", self.degree, dataclasses.replace(self.window, history_s=0))

    @nn.compact
    def __call__(
        self,
        encoding: Float[Array, "agents width"],
        pasts: Pasts,
        times_s: Float[np.ndarray, "times"] | None = None,
    ) -> Forecast:
        """Forecasts for the given times, by default the window's steps."""
        times_s = self.window.future_times_s if times_s is None else times_s
        chex.assert_shape(pasts.velocity_mps, (len(encoding), 2))
        hidden = nn.relu(nn.Dense(self.width, name="hidden", **self._dtypes)(encoding))

        def output(name: str, *shape: int) -> Array:
            layer = output_layer((int(np.prod(shape)),), name, param_dtype=self.param_dtype)
            return layer(hidden).reshape(-1, *shape)

        ease = 1 / (1 + np.arange(self.degree, dtype=np.float32))[:, None] ** 1.5
        free = output("velocity", self.modes, self.degree, 2) + _fan(self.modes, self.degree)
        gain = jnp.exp(2 * jnp.tanh(output("gain", self.modes, 1, 1) / 2))
        # A share of the present velocity, so that a stop looks the same at any speed.
        share = 0.2 * output("share", self.modes, self.degree, 1) + (ease == 1)
        velocity_mps = ease * (gain * free + share * pasts.velocity_mps[:, None, None])
        terms = jnp.pad(velocity_mps, ((0, 0), (0, 0), (1, 0), (0, 0)))

        gains = 0.1 * output("filter", _FILTERED_TERMS, self.window.history_steps, 1)
        off_m = jnp.clip(deviations(pasts, self.window), -3, 3)
        filtered = (gains * off_m[:, None]).sum(axis=2)[:, None, : self.degree + 1]
        terms += jnp.pad(
            filtered, ((0, 0), (0, 0), (0, terms.shape[2] - filtered.shape[2]), (0, 0))
        )

        curve = Curve(weighted_sum(_integration(self.degree, self.window.future_s), terms))
        return Forecast(
            xy_m=self.basis.positions(curve, times_s),
            logits=output("logits", self.modes),
            covariance_m2=self._covariances(output("spread", self.modes, 3, 3), times_s),
            curve=curve,
        )

    @nn.nowrap
    def _covariances(
        self, weights: Float[Array, "agents modes 3 terms"], times_s: np.ndarray
    ) -> Array:
        """The deviations' logarithms and the correlation are parabolas in time's square root."""
        powers = np.vander(2 * np.sqrt(times_s / self.window.future_s) - 1, 3).astype(np.float32)
        values = jnp.einsum("amvn,tn->vamt", weights, powers, precision=jax.lax.Precision.HIGHEST)
        along_m, across_m = _LEAST_DEVIATION_M + 0.3 * times_s * jnp.exp(values[:2].clip(-8, 5))
        shared_m2 = _MOST_CORRELATION * jnp.tanh(values[2]) * along_m * across_m
        entries = jnp.stack([along_m**2, shared_m2, shared_m2, across_m**2], axis=-1)
        return entries.reshape(*shared_m2.shape, 2, 2)


@functools.cache
def _integration(degree: int, future_s: float) -> Float[np.ndarray, "degree+1 degree+1"]:
    """Takes the start and the velocity's terms to the weights of the positions' basis."""
    integrals = np.polynomial.legendre.legint(np.eye(degree), lbnd=-1, scl=future_s / 2)
    velocity_norms = np.sqrt(2 * np.arange(degree) + 1)
    series = np.column_stack([np.eye(degree + 1)[0], integrals * velocity_norms])
    return series / np.sqrt(2 * np.arange(degree + 1) + 1)[:, None]


def _fan(modes: int, degree: int) -> Float[np.ndarray, "modes degree 2"]:
    """Sets all modes but the first off in different ways, so that each is the best for someone."""
    angles_rad = 2 * np.pi * np.arange(modes - 1) / min(max(modes - 1, 1), 4)
    angles_rad += 0.7 * (np.arange(modes - 1) // 4)
    fan = np.zeros((modes, degree, 2), np.float32)
    fan[1:, :2] = 0.3 * np.stack([np.cos(angles_rad), np.sin(angles_rad)], axis=-1)[:, None]
    return fan
