"""From a feature vector for each mode to trajectories and their probabilities."""

import dataclasses
from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import require_positive
from mfjax.forecast import Forecast
from mfjax.layers.bases import legendre

_FIRST_COEFFICIENT_M = 10.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class DecoderConfig:
    basis: Literal["legendre"] = "legendre"
    degree: int = 5
    width: int = 512

    def __post_init__(self) -> None:
        require_positive(self, "degree", "width")


class BasisDecoder(nn.Module):
    """Gives each mode one curve through both history and future (Dsouza 2021, section 3.4)."""

    config: DecoderConfig
    window: Window

    @nn.compact
    def __call__(self, features: Float[Array, "batch modes width"]) -> Forecast:
        config, history_steps = self.config, self.window.history_steps
        hidden = nn.relu(nn.Dense(config.width, name="hidden")(features))
        exact: dict[str, Any] = {"dtype": jnp.float32, "precision": jax.lax.Precision.HIGHEST}
        small = nn.initializers.variance_scaling(0.01, "fan_in", "truncated_normal")
        head = nn.DenseGeneral(
            (config.degree + 1, 2), kernel_init=small, name="coefficients", **exact
        )
        # Paths are smooth, so their coefficients shrink with degree. Outputs stay near unit scale.
        scales_m = _FIRST_COEFFICIENT_M / np.maximum(np.arange(config.degree + 1), 1) ** 2
        times = np.linspace(-1, 1, history_steps + self.window.future_steps)
        basis_m = legendre(times, config.degree) * scales_m
        # TPUs would otherwise multiply in bfloat16, which rounds 50 m by up to 0.1 m.
        xy_m = jnp.einsum(
            "tn,bmnc->bmtc", basis_m, head(hidden), precision=jax.lax.Precision.HIGHEST
        )
        return Forecast(
            xy_m=xy_m[:, :, history_steps:],
            logits=nn.Dense(1, use_bias=False, kernel_init=small, name="logit", **exact)(hidden)[
                ..., 0
            ],
            history_xy_m=xy_m[:, :, :history_steps],
        )
