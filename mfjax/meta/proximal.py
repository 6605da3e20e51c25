"""The minimum of loss(w) + weight / 2 * |w - start|^2: its implicit gradient, and a closed form."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from input_pipeline.errors import InputError
from mfjax.meta.paths import ByPath

MAX_CLOSED_FORM_SIZE = 4096
# As a share of the proximal term's own. Below it the solution would be huge, or point uphill.
_LEAST_CURVATURE = 0.1


def implicit_minimum(
    loss: Callable[[ByPath], Array],
    start: ByPath,
    weight: float,
    descend: Callable[[], ByPath],
    cg_steps: int,
) -> tuple[ByPath, Array]:
    """Returns what `descend` finds, with the exact minimum's derivative, and whether it is finite.

    That derivative is (I + Hessian / weight)^-1 for `start` (Rajeswaran et al., 2019). Whatever
    the loss closes over, such as an encoder, has its own by the same theorem.
    """

    def slope(adapted: ByPath) -> ByPath:
        moved = optax.tree.sub(adapted, start)
        return optax.tree.add_scale(moved, 1 / weight, jax.grad(loss)(adapted))

    solve = functools.partial(_conjugate_gradients, steps=cg_steps)
    found = jax.lax.custom_root(
        slope,
        start,
        lambda *_: descend(),
        lambda product, target: jax.lax.custom_linear_solve(product, target, solve, symmetric=True),
    )
    return found, jnp.isfinite(optax.tree.norm(slope(jax.lax.stop_gradient(found))))


def newton_minimum(
    loss: Callable[[ByPath], Array], start: ByPath, weight: float
) -> tuple[ByPath, Array]:
    """Returns one Newton step, exact for a quadratic loss, and whether it did the loss no harm."""
    flat, restore = ravel_pytree(start)
    if flat.size > MAX_CLOSED_FORM_SIZE:
        raise InputError(
            f"closed_form solves for {MAX_CLOSED_FORM_SIZE:,} numbers at most, and inner_params "
            f"matches {flat.size:,}. Name the last layer alone, or use BayesianLastLayer."
        )

    def of_flat(numbers: Array) -> Array:
        return loss(restore(numbers))

    with jax.default_matmul_precision("highest"):  # A solve magnifies an accelerator's rounding.
        before, gradient = jax.value_and_grad(of_flat)(flat)
        curvature = jax.hessian(of_flat)(flat) + weight * jnp.eye(flat.size, dtype=flat.dtype)
        found = flat - jnp.linalg.solve(curvature, gradient)
        after = of_flat(found)
    return restore(found), jnp.isfinite(after + found.sum()) & (after <= before)


def _conjugate_gradients(product: Callable[[ByPath], ByPath], target: ByPath, steps: int) -> ByPath:
    """Unlike JAX's own, it stops where the curvature is not positive, as a network's may not be.

    If that is at once it returns `target`, which makes the meta-gradient a first-order one.
    """
    whole, restore = ravel_pytree(target)
    negligible = jnp.finfo(whole.dtype).eps ** 2 * jnp.square(whole).sum()

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction = state[:3]  # The last is the answer so far.
        bent = ravel_pytree(product(restore(direction)))[0]
        curvature, left = (direction * bent).sum(), jnp.square(residual).sum()
        is_convex = curvature > _LEAST_CURVATURE * jnp.square(direction).sum()
        solution += left / curvature * direction
        residual -= left / curvature * bent
        direction = residual + jnp.square(residual).sum() / left * direction
        moved = solution, residual, direction, solution
        return optax.tree.where(is_convex & (left > negligible), moved, state)

    return restore(jax.lax.fori_loop(0, steps, step, (0 * whole, whole, whole, whole))[-1])
