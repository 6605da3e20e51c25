"""Functions of time whose weighted sums are trajectories."""

import numpy as np
from jaxtyping import Float


def legendre(x: Float[np.ndarray, "times"], degree: int) -> Float[np.ndarray, "times degree+1"]:
    """Returns the Legendre polynomials, scaled to a mean square of 1 on [-1, 1]."""
    return np.polynomial.legendre.legvander(x, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
