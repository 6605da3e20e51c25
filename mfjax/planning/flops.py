"""Counts the arithmetic of a traced function.

XLA's own count takes a loop's body once, whatever its length, so it misses most of an LSTM or of
`train.accumulate`. It also has none for a step that does not fit.
"""

import math
from typing import Any

from jax.extend import core


def product_flops(jaxpr: core.Jaxpr) -> float:
    """Returns the FLOPs of the matrix products and convolutions, over all devices."""
    return sum(map(_flops, jaxpr.eqns))


def _flops(equation: Any) -> float:
    params = equation.params
    inner = [product_flops(jaxpr) for jaxpr in core.jaxprs_in_params(params)]
    match equation.primitive.name:
        case "dot_general":
            (_, summed_axes), _ = params["dimension_numbers"]
            terms = math.prod(equation.invars[1].aval.shape[axis] for axis in summed_axes)
            return 2 * terms * equation.outvars[0].aval.size
        case "conv_general_dilated":
            kernel = equation.invars[1].aval
            terms = kernel.size / kernel.shape[params["dimension_numbers"].rhs_spec[0]]
            # A strided convolution's gradient spreads its input out with zeros, which are no work.
            return 2 * terms * equation.outvars[0].aval.size / math.prod(params["lhs_dilation"])
        case "scan":
            return params["length"] * sum(inner)
        case "shard_map":
            return params["mesh"].size * sum(inner)
        case "cond":
            return min(inner)
        case _:
            return sum(inner)
