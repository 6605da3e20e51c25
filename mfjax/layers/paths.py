"""Trajectories as a path and a speed along it, each a Legendre series.

A path is its heading against distance, and a speed profile is speed against time. Kept apart, one
look at the map along a path serves every speed at which it may be driven.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window

PIECES = 16
BEND_TERMS, SPEED_TERMS = 7, 5

# A path is as long as a target would drive at this speed plus this share of its own.
_REACH_MPS, _REACH_SHARE = 5.3, 0.85
_WIDEST_TURN_RAD, _HALF_TURN_MPS = 1.5, 9.0
# What a coefficient of 1 stands for: a sideways shift in each piece, and a change of speed.
_UNIT_SHIFT_M, _UNIT_SPEED_MPS = 0.8, 4.0
_SOFT_STOP_MPS = 0.5


class Paths(NamedTuple):
    """Chains of straight pieces of equal length, from the target's present position."""

    heading_rad: Float[Array, "batch paths pieces"]
    piece_m: Float[Array, "batch 1 1"]

    @classmethod
    def fan(cls, count: int, speed_mps: Float[Array, "batch"], window: Window) -> Self:
        """Returns paths from right to left, most of them nearly straight. Speed narrows the fan."""
        speed_mps = speed_mps[:, None, None]
        sides = np.linspace(-1, 1, count) if count > 1 else np.zeros(1)
        turns_rad = _WIDEST_TURN_RAD * np.sign(sides) * abs(sides) ** 2.5
        heading_rad = np.outer(turns_rad, np.minimum(1.6 * _middles(PIECES), 1)).astype(np.float32)
        length_m = window.future_s * (_REACH_MPS + _REACH_SHARE * speed_mps)
        narrowing = 1 + jnp.square(speed_mps / _HALF_TURN_MPS)
        return cls(jnp.divide(heading_rad, narrowing), length_m / PIECES)

    @property
    def direction(self) -> tuple[Array, Array]:
        return jnp.cos(self.heading_rad), jnp.sin(self.heading_rad)

    @property
    def ends_m(self) -> tuple[Array, Array]:
        """The x and the y of each piece's far end."""
        cos, sin = self.direction
        return cos.cumsum(axis=-1) * self.piece_m, sin.cumsum(axis=-1) * self.piece_m

    def bent(self, coefficients: Float[Array, "batch paths terms"]) -> Self:
        along = _middles(PIECES)
        # A vehicle sets off the way that it is facing.
        terms = _series(along, BEND_TERMS, falloff=0.5) * np.minimum(4 * along + 0.1, 1)[:, None]
        turns_rad = _times(coefficients, terms.T) * _UNIT_SHIFT_M / self.piece_m
        return self._replace(heading_rad=self.heading_rad + turns_rad)

    def positions(
        self, driven_m: Float[Array, "batch paths points"]
    ) -> Float[Array, "batch paths points 2"]:
        """Returns the points at these distances. Past its end, a path runs straight on."""
        # Each change of direction displaces a point by how far beyond it the point lies.
        beyond_m = driven_m[..., None] - np.arange(PIECES) * self.piece_m[..., None]
        changes = jnp.diff(jnp.stack(self.direction, axis=-1), axis=-2, prepend=0.0)
        return jnp.matmul(jax.nn.relu(beyond_m), changes, precision=jax.lax.Precision.HIGHEST)


def distances_driven(
    coefficients: Float[Array, "batch paths speeds terms"],
    speed_mps: Float[Array, "batch"],
    window: Window,
) -> Float[Array, "batch paths speeds steps"]:
    """Coefficients of 0 keep the present speed. A vehicle that brakes to a stop stays there."""
    steps = window.future_steps
    elapsed = _middles(steps)
    terms = _series(elapsed, SPEED_TERMS, falloff=1.0) * elapsed[:, None] ** 0.7
    free_mps = speed_mps[:, None, None, None] + _UNIT_SPEED_MPS * _times(coefficients, terms.T)
    forward_mps = _SOFT_STOP_MPS * jax.nn.softplus(free_mps / _SOFT_STOP_MPS)
    return _times(forward_mps, np.triu(np.ones((steps, steps))) / window.rate_hz)


def _middles(count: int) -> np.ndarray:
    """Returns the middles of that many equal parts of the span from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _series(x: np.ndarray, terms: int, falloff: float) -> Float[np.ndarray, "points terms"]:
    """Motion is smooth, so the higher terms count for less."""
    return np.polynomial.legendre.legvander(2 * x - 1, terms - 1) / (1 + falloff * np.arange(terms))


def _times(rows: Array, matrix: np.ndarray) -> Array:
    flat = rows.reshape(-1, rows.shape[-1])  # XLA's CPU code is slow on many small products.
    product = jnp.matmul(flat, matrix.astype(np.float32), precision=jax.lax.Precision.HIGHEST)
    return product.reshape(*rows.shape[:-1], matrix.shape[1])
