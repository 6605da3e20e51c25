"""The Kalman filters of Dsouza (2021), section 2.1.1: filter the history, then coast.

One extended filter serves every motion model. For a linear one it is the plain Kalman filter.

Each passes over gaps, takes the steps as evenly spaced, and gives each position a covariance.

- They measure positions, and the extended ones headings too. The thesis's filter measures
  velocities, which most data sets lack.
- Process noise is continuous in time, so a filter behaves alike at any rate. Its levels suit town
  traffic with positions good to 0.1 m.
- The thesis gives no equations for the adaptive filter. Ours scales the process noise to match the
  corrections to the velocity over about the last 2 s, down to a tenth.
- The thesis describes its oracle as a choice among these five filters, but its figures are those of
  the devkit's oracle, which is `physics-oracle`.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from input_pipeline.benchmark import Window
from input_pipeline.features.batch import Batch
from mfjax.data.forecast import Forecast
from mfjax.physics.motion import NODES, WEIGHTS, MotionModel

_NOISE_MEMORY_S = 2.0
_LEAST_NOISE_SCALE = 0.1


class Belief(NamedTuple):
    """A Gaussian over the state.

    Attributes:
        seen: How many measurements it rests on.
        noise_scale: What the motion model's noise is multiplied by.
    """

    mean: Float[Array, "state"]
    covariance: Float[Array, "state state"]
    seen: Array
    noise_scale: Array


def kalman_forecast(
    batch: Batch, window: Window, model: MotionModel, adaptive: bool = False
) -> Forecast:
    """Returns one mode with covariances. `adaptive` estimates the noise from the innovations."""
    target = batch.inputs.target
    poses = jnp.concatenate([target.xy_m, target.heading_rad[..., None]], axis=-1)
    measurements = jnp.where(target.valid[..., None], poses, 0.0)[..., : len(model.measured)]
    one = functools.partial(_filter_and_coast, model, adaptive, window)
    with jax.default_matmul_precision("highest"):
        xy_m, covariance_m2 = jax.vmap(one)(measurements, target.valid)
    return Forecast(xy_m[:, None], jnp.zeros((len(xy_m), 1)), covariance_m2=covariance_m2[:, None])


def _filter_and_coast(
    model: MotionModel,
    adaptive: bool,
    window: Window,
    measurements: Float[Array, "steps measured"],
    valid: Bool[Array, "steps"],
) -> tuple[Float[Array, "future 2"], Float[Array, "future 2 2"]]:
    step_s = 1 / window.rate_hz

    def observe(belief: Belief, step: tuple[Array, Array]) -> tuple[Belief, None]:
        measurement, is_valid = step
        predicted = _predict(model, belief, step_s)
        corrected = _correct(model, predicted, measurement)
        if adaptive:
            corrected = _with_estimated_noise(model, predicted, corrected, step_s)
        corrected = _either(belief.seen > 0, corrected, _first(model, measurement))
        return _either(is_valid, corrected, predicted), None

    def coast(belief: Belief, _: None) -> tuple[Belief, tuple[Array, Array]]:
        belief = _predict(model, belief, step_s)
        return belief, (belief.mean[:2], belief.covariance[:2, :2])

    unstarted = _first(model, measurements[0])._replace(seen=jnp.zeros((), int))
    present, _ = jax.lax.scan(observe, unstarted, (measurements, valid))
    return jax.lax.scan(coast, present, length=window.future_steps)[1]


def _first(model: MotionModel, measurement: Array) -> Belief:
    mean = jnp.pad(measurement, (0, len(model.unknown)))
    variances = jnp.square(jnp.array(model.measured + model.unknown))
    return Belief(mean, jnp.diag(variances), jnp.ones((), int), jnp.ones(()))


def _predict(model: MotionModel, belief: Belief, step_s: float) -> Belief:
    jacobian = jax.jacfwd(model.advance)
    # Noise comes in all through the step, so the result does not depend on the sampling rate.
    carried = jax.vmap(jacobian, (None, 0))(belief.mean, step_s * NODES)
    noise = jnp.einsum("n,nik,k,njk->ij", step_s * WEIGHTS, carried, np.array(model.noise), carried)
    transition = jacobian(belief.mean, step_s)
    covariance = transition @ belief.covariance @ transition.T + belief.noise_scale * noise
    return belief._replace(mean=model.advance(belief.mean, step_s), covariance=covariance)


def _correct(model: MotionModel, belief: Belief, measurement: Array) -> Belief:
    size, noise = len(measurement), np.diag(np.square(model.measured))
    innovation = measurement - belief.mean[:size]
    innovation = innovation.at[2:].set((innovation[2:] + np.pi) % (2 * np.pi) - np.pi)
    gain = jnp.linalg.solve(belief.covariance[:size, :size] + noise, belief.covariance[:size]).T
    # Joseph's form, which stays positive definite in float32.
    kept = np.eye(len(gain)) - gain @ np.eye(size, len(gain))
    covariance = kept @ belief.covariance @ kept.T + gain @ noise @ gain.T
    return Belief(belief.mean + gain @ innovation, covariance, belief.seen + 1, belief.noise_scale)


def _with_estimated_noise(
    model: MotionModel, predicted: Belief, corrected: Belief, step_s: float
) -> Belief:
    """In the long run, the corrections to a state vary as much as the noise that drives it."""
    noise = np.array(model.noise)
    corrections = jnp.square(corrected.mean - predicted.mean)[noise > 0].sum()
    kept = math.exp(-step_s / _NOISE_MEMORY_S)
    scale = kept * predicted.noise_scale + (1 - kept) * corrections / (step_s * noise.sum())
    # The second measurement's correction is the whole velocity, which says nothing of the noise.
    scale = jnp.where(predicted.seen > 1, jnp.maximum(scale, _LEAST_NOISE_SCALE), 1.0)
    return corrected._replace(noise_scale=scale)


def _either(condition: Array, chosen: Belief, otherwise: Belief) -> Belief:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)
