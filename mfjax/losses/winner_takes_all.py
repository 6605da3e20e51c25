"""The regression, classification and history losses of Dsouza (2021), section 3.6."""

import dataclasses
from typing import Literal

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from input_pipeline.errors import require_non_negative
from input_pipeline.features.batch import Future, History
from mfjax.forecast import Forecast

ErrorKind = Literal["squared", "distance"]
# Rounds off the distance's tip, where its gradient would be undefined.
_SOFTENING_M = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class LossConfig:
    """How a point's error is measured, and the weights of the terms beside the regression."""

    error: ErrorKind = "squared"
    classification: float = 1.0
    history: float = 1.0

    def __post_init__(self) -> None:
        require_non_negative(self, "classification", "history")


def path_error(
    xy_m: Float[Array, "batch modes steps 2"],
    true_xy_m: Float[Array, "batch steps 2"],
    valid: Bool[Array, "batch steps"],
    kind: ErrorKind,
) -> Float[Array, "batch modes"]:
    """Returns each mode's mean error over the valid steps, and 0 where there are none."""
    chex.assert_shape(xy_m, (valid.shape[0], None, valid.shape[1], 2))
    offset_m = jnp.where(valid[:, None, :, None], xy_m - true_xy_m[:, None], 0.0)
    error = jnp.square(offset_m).sum(axis=-1)
    if kind == "distance":
        error = jnp.sqrt(error + _SOFTENING_M**2) - _SOFTENING_M
    return error.sum(axis=-1) / jnp.maximum(valid.sum(axis=-1, keepdims=True), 1)


def losses(
    forecast: Forecast, history: History, future: Future, config: LossConfig
) -> dict[str, Float[Array, "batch"]]:
    """Returns each term, and their weighted sum as `loss`.

    Only the mode nearest the truth is regressed, and the classifier learns which that is.
    Every mode must fit the history.
    """
    errors = path_error(forecast.xy_m, future.xy_m, future.valid, config.error)
    is_winner = jax.nn.one_hot(errors.argmin(axis=-1), errors.shape[-1])
    is_winner *= future.valid.any(axis=-1, keepdims=True)
    terms = {
        "regression": (is_winner * errors).sum(axis=-1),
        "classification": -(is_winner * jax.nn.log_softmax(forecast.logits)).sum(axis=-1),
    }
    total = terms["regression"] + config.classification * terms["classification"]
    if forecast.history_xy_m is not None:
        misfits = path_error(forecast.history_xy_m, history.xy_m, history.valid, config.error)
        terms["history"] = misfits.mean(axis=-1)
        total += config.history * terms["history"]
    return {"loss": total, **terms}
