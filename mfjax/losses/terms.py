"""The objective's terms one by one, for a training loop of one's own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from input_pipeline.features.batch import Future
from mfjax.data.forecast import Forecast
from mfjax.data.shapes import assert_forecast_fits
from mfjax.losses import errors, off_road
from mfjax.losses.errors import ErrorKind


def displacement_error(
    forecast: Forecast, future: Future, *, error: ErrorKind = "distance"
) -> Float[Array, "batch modes"]:
    """Returns each mode's mean error over the valid steps, and 0 where there are none.

    Args:
        error: How an offset d from the truth is measured. `distance` is sqrt(|d|^2 + e^2) - e,
            where e = 0.05 m keeps the gradient finite, and `squared` is |d|^2. `l1` and `smooth_l1`
            (Huber) are means over x and y. `rmse` is the root of the mean over steps, x and y.

    Examples:
        >>> future = mfjax.data.Future(jnp.zeros((1, 1, 2)), jnp.ones((1, 1), bool))
        >>> forecast = mfjax.Forecast(jnp.array([[[[3.0, 4.0]], [[0.0, 1.0]]]]), jnp.zeros((1, 2)))
        >>> mfjax.losses.displacement_error(forecast, future, error="squared").tolist()
        [[25.0, 1.0]]
    """
    assert_forecast_fits(forecast, future)
    return errors.path_error(forecast.xy_m, future.xy_m, future.valid, error)


def winner_takes_all(
    forecast: Forecast,
    future: Future,
    *,
    error: ErrorKind = "distance",
    classification: float = 1.0,
) -> Float[Array, "batch"]:
    """Returns e_k - classification * ln p_k, for the mode k with the least `displacement_error` e.

    Only that mode is drawn towards the truth, and the probabilities p learn to pick it. An example
    with no valid step gives 0.

    Examples:
        >>> future = mfjax.data.Future(jnp.zeros((1, 1, 2)), jnp.ones((1, 1), bool))
        >>> forecast = mfjax.Forecast(jnp.array([[[[3.0, 4.0]], [[0.0, 1.0]]]]), jnp.zeros((1, 2)))
        >>> loss = mfjax.losses.winner_takes_all(forecast, future, error="squared")
        >>> round(float(loss[0]), 3)  # 1 + ln 2
        1.693
    """
    each = displacement_error(forecast, future, error=error)
    costs = each - classification * jax.nn.log_softmax(forecast.logits)
    winning = jnp.take_along_axis(costs, each.argmin(axis=-1, keepdims=True), axis=-1)[:, 0]
    return jnp.where(future.valid.any(axis=-1), winning, 0.0)


def mixture_nll(
    forecast: Forecast, future: Future, *, temperature_m: float = 0.5
) -> Float[Array, "batch"]:
    """Returns -ln sum_k p_k exp(-e_k / temperature_m), where e is each mode's mean distance.

    It has no winner, so every mode near the truth learns. Part of a future counts by the share of
    the steps that it has.

    Examples:
        >>> future = mfjax.data.Future(jnp.zeros((1, 1, 2)), jnp.ones((1, 1), bool))
        >>> forecast = mfjax.Forecast(jnp.array([[[[30.0, 0]], [[0, 0]]]]), jnp.zeros((1, 2)))
        >>> round(float(mfjax.losses.mixture_nll(forecast, future)[0]), 3)  # ln 2
        0.693
    """
    assert_forecast_fits(forecast, future)
    xy_m, logits = forecast.xy_m, forecast.logits
    return errors.mixture_error(xy_m, logits, future.xy_m, future.valid, temperature_m)


def gaussian_nll(forecast: Forecast, future: Future) -> Float[Array, "batch modes"]:
    """Returns each mode's mean of -ln N(truth | position, covariance) over the valid steps.

    Examples:
        >>> future = mfjax.data.Future(jnp.zeros((1, 1, 2)), jnp.ones((1, 1), bool))
        >>> spread = {"covariance_m2": jnp.eye(2).reshape(1, 1, 1, 2, 2)}
        >>> forecast = mfjax.Forecast(jnp.zeros((1, 1, 1, 2)), jnp.zeros((1, 1)), **spread)
        >>> round(float(mfjax.losses.gaussian_nll(forecast, future)[0, 0]), 3)  # ln 2 pi
        1.838
    """
    assert_forecast_fits(forecast, future)
    if forecast.covariance_m2 is None:
        raise ValueError("The forecast has no covariances. Give its decoder gaussian=True.")
    return errors.gaussian_error(forecast.xy_m, forecast.covariance_m2, future.xy_m, future.valid)


def off_road_distance(
    forecast: Forecast, future: Future, *, margin_m: float = 0.0
) -> Float[Array, "batch modes"]:
    """Returns each mode's mean of max(s + margin_m, 0) over its steps (Dsouza 2021, section 3.6).

    s is the signed distance to the drivable area, which is negative on it. The batch's features
    need `labels=("drivable",)`. Points beyond the field that this gives count as 0.

    Examples:
        >>> labelled = mfjax.FeatureSpec(window=features.window, labels=("drivable",))
        >>> future = next(mfjax.data.batches(scenes, labelled, batch_size=4)).future
        >>> standing = mfjax.Forecast(jnp.zeros((4, 1, 12, 2)), jnp.zeros((4, 1)))
        >>> mfjax.losses.off_road_distance(standing, future).tolist()
        [[0.0], [0.0], [0.0], [0.0]]
    """
    assert_forecast_fits(forecast, future)
    if future.drivable is None:
        raise ValueError("The batch lacks the road. Give its FeatureSpec labels=('drivable',).")
    return off_road.drivable_area_distance(forecast.xy_m, future.drivable, margin_m)
