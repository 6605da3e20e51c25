"""Controls integrated to positions: the dynamics of Trajectron++, and CoverNet's bicycle."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window

Controls = Float[Array, "*paths steps 2"]
Covariances = Float[Array, "*paths steps 2 2"]
Positions = tuple[Float[Array, "*paths steps 2"], Covariances]

# The closed form of a step divides by the yaw rate twice, which float32 cannot bear near 0.
# Gauss-Legendre quadrature has no such case, and is as exact for turns of up to a radian a step.
_NODES, _WEIGHTS = (x.tolist() for x in np.polynomial.legendre.leggauss(3))
_LONGEST_PART_S = 0.25


def single_integrator(velocity_mps: Controls, covariance: Covariances, step_s: float) -> Positions:
    """Returns the offsets from the start, and their covariances."""
    return step_s * velocity_mps.cumsum(axis=-2), step_s**2 * covariance.cumsum(axis=-3)


def unicycle(
    heading_rad: Float[Array, "*#paths"],
    speed_mps: Float[Array, "*#paths"],
    controls: Controls,
    covariance: Covariances,
    step_s: float,
) -> Positions:
    """Holds each yaw rate (rad/s) and acceleration (m/s^2) for a step, from the given state.

    The covariance P of (x, y, heading, speed) starts at 0, and becomes F P F' + G U G' for the
    controls' covariance U and the step's Jacobians F and G at the means.
    """
    turning, speeding = jnp.unstack(controls, axis=-1)
    headings_rad = heading_rad[..., None] + step_s * (turning.cumsum(axis=-1) - turning)
    speeds_mps = speed_mps[..., None] + step_s * (speeding.cumsum(axis=-1) - speeding)
    move_m, by_state, by_control = (jnp.zeros(()),) * 3
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        after_s, span_s = step_s * (1 + node) / 2, step_s * weight / 2
        angle_rad, now_mps = headings_rad + after_s * turning, speeds_mps + after_s * speeding
        cos, sin = span_s * jnp.cos(angle_rad), span_s * jnp.sin(angle_rad)
        slopes = jnp.array([[-now_mps * sin, cos], [now_mps * cos, sin]])
        move_m += now_mps * jnp.array([cos, sin])
        by_state, by_control = by_state + slopes, by_control + after_s * slopes
    spread = jnp.moveaxis(covariance, (-2, -1), (0, 1))
    position_m2 = _propagated(by_state, by_control, spread, step_s)
    return jnp.moveaxis(move_m, 0, -1).cumsum(axis=-2), jnp.moveaxis(position_m2, (0, 1), (-2, -1))


def _propagated(by_state: Array, by_control: Array, spread: Array, step_s: float) -> Array:
    """Works on 2 x 2 blocks: of the position, of (heading, speed), and between the two.

    A block's axes come first, so that a CPU works through the many paths as vectors.
    """

    def step(blocks: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple, Array]:
        (position, between, state), (f, g, u) = blocks, given
        f_state, g_u, mixed = _product(f, state), _product(g, u), _product(between, _flipped(f))
        position += mixed + _flipped(mixed)
        position += _product(f_state, _flipped(f)) + _product(g_u, _flipped(g))
        return (position, between + f_state + step_s * g_u, state + step_s**2 * u), position

    by_step = tuple(jnp.moveaxis(x, -1, 0) for x in (by_state, by_control, spread))
    zeros = jnp.zeros_like(by_step[0][0])
    return jnp.moveaxis(jax.lax.scan(step, (zeros, zeros, zeros), by_step)[1], 0, -1)


def _product(left: Array, right: Array) -> Array:
    return left[:, :1] * right[:1] + left[:, 1:] * right[1:]


def _flipped(block: Array) -> Array:
    return block.swapaxes(0, 1)


def bicycle_paths(
    speed_mps: Float[Array, "batch"], controls_mps2: Float[Array, "controls 2"], window: Window
) -> Float[Array, "batch controls steps 2"]:
    """Sets off along +x under constant longitudinal and lateral accelerations, and never reverses.

    The curvature is the lateral one over max(speed, 1 m/s)^2 (Phan-Minh et al. 2020, section 3.4).
    """
    parts = math.ceil(1 / (window.rate_hz * _LONGEST_PART_S))
    part_s = 1 / (window.rate_hz * parts)
    along, across = controls_mps2.T

    def step(state: tuple[Array, ...], start_s: Array) -> tuple[tuple[Array, ...], Array]:
        x_m, y_m, heading_rad = state
        for part in range(parts):
            now_mps = jnp.maximum(speed_mps[:, None] + along * (start_s + (part + 0.5) * part_s), 0)
            turn_rad = part_s * now_mps * across / jnp.maximum(now_mps, 1) ** 2
            x_m += part_s * now_mps * jnp.cos(heading_rad + turn_rad / 2)
            y_m += part_s * now_mps * jnp.sin(heading_rad + turn_rad / 2)
            heading_rad += turn_rad
        return (x_m, y_m, heading_rad), jnp.stack([x_m, y_m], axis=-1)

    zeros = jnp.zeros((len(speed_mps), len(controls_mps2)))
    starts_s = jnp.arange(window.future_steps) / window.rate_hz
    start: tuple[Array, ...] = zeros, zeros, zeros
    return jnp.moveaxis(jax.lax.scan(step, start, starts_s)[1], 0, 2)
