"""Motion models for the Kalman filters. Every state starts with x and y."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

State = Float[Array, "state"]

# Gauss-Legendre quadrature on [0, 1]. It is exact for polynomials up to degree 7.
_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(4)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _ROOT_WEIGHTS / 2

_POSITION_M, _HEADING_RAD = 0.1, 0.05
_SPEED_MPS, _ACCELERATION_MPS2, _YAW_RATE_RADPS = 20.0, 0.5, 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class MotionModel:
    """How a state moves on, and how uncertain it is.

    Attributes:
        advance: Takes a state and seconds to the later state.
        measured: The deviations of x and y, and of the heading if that is the third state.
        unknown: The deviations of the other states, which start at 0.
        noise: How fast each state's variance grows by itself, per second.
    """

    advance: Callable[[State, float], State]
    measured: tuple[float, ...]
    unknown: tuple[float, ...]
    noise: tuple[float, ...]


def _straight(state: State, seconds: float) -> State:
    """The state is position, then velocity, then perhaps acceleration."""
    xy, velocity, *rest = state.reshape(-1, 2)
    acceleration = rest[0] if rest else 0.0
    moved = xy + seconds * velocity + seconds**2 / 2 * acceleration
    return jnp.concatenate([moved, velocity + seconds * acceleration, *rest])


def _turning(state: State, seconds: float) -> State:
    """The state is x, y, heading, speed, yaw rate, then perhaps acceleration."""
    x, y, heading, speed, yaw_rate, *rest = state
    acceleration = rest[0] if rest else 0.0
    # The closed form divides by the yaw rate, which is 0 on every straight road.
    lengths = seconds * WEIGHTS * (speed + acceleration * seconds * NODES)
    headings = heading + yaw_rate * seconds * NODES
    x, y = x + (lengths * jnp.cos(headings)).sum(), y + (lengths * jnp.sin(headings)).sum()
    heading, speed = heading + yaw_rate * seconds, speed + acceleration * seconds
    return jnp.stack([x, y, heading, speed, yaw_rate, *rest])


CONSTANT_VELOCITY = MotionModel(
    advance=_straight,
    measured=(_POSITION_M,) * 2,
    unknown=(_SPEED_MPS,) * 2,
    noise=(0, 0, 1.5, 1.5),
)
CONSTANT_ACCELERATION = MotionModel(
    advance=_straight,
    measured=(_POSITION_M,) * 2,
    unknown=(_SPEED_MPS,) * 2 + (_ACCELERATION_MPS2,) * 2,
    noise=(0, 0, 1.0, 1.0, 0.1, 0.1),
)
CTRV = MotionModel(
    advance=_turning,
    measured=(_POSITION_M, _POSITION_M, _HEADING_RAD),
    unknown=(_SPEED_MPS, _YAW_RATE_RADPS),
    noise=(0.1, 0.1, 0.005, 2.0, 0.002),
)
CTRA = MotionModel(
    advance=_turning,
    measured=(_POSITION_M, _POSITION_M, _HEADING_RAD),
    unknown=(_SPEED_MPS, _YAW_RATE_RADPS, _ACCELERATION_MPS2),
    noise=(0.1, 0.1, 0.005, 1.0, 0.002, 0.15),
)
