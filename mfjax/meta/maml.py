"""MAML and its relatives as pure functions, for any pytree of parameters and any loss."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

import chex
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from input_pipeline.aliases import with_aliases
from input_pipeline.errors import InputError, require_non_negative, require_positive, unknown_name
from mfjax.meta import paths, proximal
from mfjax.meta.guard import guarded
from mfjax.meta.paths import ByPath
from mfjax.meta.splitting import split

Loss = Callable[[Any, Any], Float[Array, ""]]  # Of the parameters, and of one task's data.
Method = Literal["maml", "reptile", "implicit", "closed_form"]
MAX_STEPS = 10_000


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class InnerLoop:
    """How parameters adapt to one task's support set, and how the meta-gradient is found.

    Attributes:
        method: `maml` (Finn et al., 2017) descends, and differentiates through its steps.
            `reptile` (Nichol et al., 2018) descends alike, and takes the start less the result for
            the gradient; parameters that do not adapt get that of the query loss.
            `implicit` (Rajeswaran et al., 2019) descends on the loss plus a proximal term, and
            differentiates as if it had reached the minimum, in memory that no step adds to.
            `closed_form` takes one Newton step on that sum. For a linear last layer under a
            squared error this is the minimum, and the mean of a `BayesianLastLayer`.
        inner_params: Patterns of the paths of the parameters that change, such as `head/*`.
            Whatever depends on none of them is computed once, and not at each step.
        first_order: Whether the meta-gradient takes the inner gradients for constants.
        remat: Whether the meta-gradient recomputes each step, to keep less in memory.
        guarded: Whether to drop an update that is not finite or that raises the support loss.
            The next is then half as large.
        every_step: Whether `meta_loss` is the mean of the query losses after 0, 1, ... `steps`
            updates, and not the last alone, which lets the unadapted model decay. Like
            `first_order` and `remat`, it is for `maml` alone.
        proximal_weight: The proximal term is this times |adapted - start|^2 / 2. By default
            1 / (steps * step_size), which lets parameters go about as far as plain descent does.
        cg_steps: Those of conjugate gradients, which find the implicit gradient. They stop early
            where the inner problem is not convex.

    Examples:
        >>> mfjax.meta.InnerLoop(steps=3, inner_params="*/decoder").inner_params
        ('*/decoder',)
        >>> def loss(params, target):
        ...     return (params["w"] - target) ** 2
        >>> loop = mfjax.meta.InnerLoop(method="closed_form", proximal_weight=2.0)
        >>> float(mfjax.meta.adapt(loss, {"w": jnp.zeros(())}, 8.0, loop)["w"])
        4.0
    """

    method: Method = "maml"
    steps: int = 5
    step_size: float = 0.01
    inner_params: tuple[str, ...] = ("*",)
    first_order: bool = False
    remat: bool = False
    guarded: bool = False
    every_step: bool = False
    proximal_weight: float | None = None
    cg_steps: int = 5

    def __post_init__(self) -> None:
        require_non_negative(self, "steps")
        require_positive(self, "step_size", "cg_steps")
        if self.method not in get_args(Method):
            raise unknown_name("method", self.method, get_args(Method))
        if self.proximal_weight is not None:
            require_positive(self, "proximal_weight")
        if self.steps > MAX_STEPS:
            raise InputError(f"steps must be {MAX_STEPS:,} at most, not {self.steps:,}.")
        patterns = (
            (self.inner_params,) if isinstance(self.inner_params, str) else tuple(self.inner_params)
        )
        object.__setattr__(self, "inner_params", patterns)


def initial_step_sizes(params: Any, loop: InnerLoop) -> ByPath:
    """Returns a step size for each number that adapts, by path. Learning them too is Meta-SGD.

    Only the method `maml` gives them a gradient.

    Examples:
        >>> loop = mfjax.meta.InnerLoop(step_size=0.5)
        >>> mfjax.meta.initial_step_sizes({"head": {"w": jnp.zeros(2)}}, loop)
        {'head/w': Array([0.5, 0.5], dtype=float32)}
    """
    adapted = paths.select(params, loop.inner_params)
    return {path: jnp.full_like(array, loop.step_size) for path, array in adapted.items()}


def adapt(
    loss: Loss,
    params: Any,
    support: Any,
    loop: InnerLoop,
    step_sizes: Mapping[str, Array] | None = None,
) -> Any:
    """Returns `params` after `loop.steps` updates p <- p - step_size * grad loss(p, support).

    The methods `implicit` and `closed_form` add a proximal term to the loss: see `InnerLoop`.

    Args:
        loss: Returns one number for the parameters and one task's data.
        step_sizes: Those of `initial_step_sizes`, in place of `loop.step_size`.

    Examples:
        >>> def loss(params, target):
        ...     return (params["w"] - target) ** 2
        >>> loop = mfjax.meta.InnerLoop(steps=2, step_size=0.25)
        >>> float(mfjax.meta.adapt(loss, {"w": jnp.zeros(())}, 8.0, loop)["w"])
        6.0
    """
    return paths.replaced(params, _adapted(loss, params, support, loop, step_sizes))


def meta_loss(
    loss: Loss,
    params: Any,
    supports: Any,
    queries: Any,
    loop: InnerLoop,
    step_sizes: Mapping[str, Array] | None = None,
    query_loss: Loss | None = None,
) -> Float[Array, "tasks"]:
    """Returns each task's loss on its query set, after `params` have adapted to its support set.

    That is query_loss(adapt(loss, params, support_i, loop), query_i) for each task i. The gradient
    of their mean is the meta-gradient of `loop.method`. The losses see one task at a time, so no
    batch statistic can mix tasks.

    Args:
        supports: A pytree whose arrays all have the tasks as their first axis, as `queries` is.
        query_loss: By default `loss`.

    Examples:
        >>> def loss(params, target):
        ...     return (params["w"] - target) ** 2
        >>> loop, targets = mfjax.meta.InnerLoop(steps=1, step_size=0.25), jnp.array([2.0, 4.0])
        >>> mfjax.meta.meta_loss(loss, {"w": jnp.zeros(())}, targets, targets, loop).tolist()
        [1.0, 4.0]
    """
    if len(arrays := jax.tree.leaves((supports, queries))) > 1:
        chex.assert_equal_shape_prefix(arrays, 1, custom_message="The first axis is the task.")

    def of_task(support: Any, query: Any) -> Array:
        on_query = _of_adapted(query_loss or loss, params, query, loop)
        start = paths.select(params, loop.inner_params)
        if loop.method == "maml" and loop.every_step:
            on_support = _of_adapted(loss, params, support, loop)
            adapted, earlier = _descend(on_support, start, loop, step_sizes, on_query)
            return (earlier.sum() + on_query(adapted)) / (loop.steps + 1)
        adapted = _adapted(loss, params, support, loop, step_sizes)
        if loop.method != "reptile":
            return on_query(adapted)
        fixed, adapted = jax.lax.stop_gradient((start, adapted))
        # This is 0, and its gradient is start - adapted.
        pull = optax.tree.vdot(optax.tree.sub(fixed, adapted), optax.tree.sub(start, fixed))
        return on_query(adapted) + pull

    return jax.vmap(of_task)(supports, queries)


def _adapted(
    loss: Loss, params: Any, support: Any, loop: InnerLoop, step_sizes: Mapping[str, Array] | None
) -> ByPath:
    start = paths.select(params, loop.inner_params)
    on_support = _of_adapted(loss, params, support, loop)
    if loop.method in ("maml", "reptile") or not loop.steps:
        return _descend(on_support, start, loop, step_sizes)[0]
    weight = loop.proximal_weight or 1 / (loop.steps * loop.step_size)

    def minimum(start: ByPath) -> tuple[ByPath, Array]:
        if loop.method == "closed_form":
            return proximal.newton_minimum(on_support, start, weight)

        def with_proximal_term(adapted: ByPath) -> Array:
            moved = optax.tree.sub(adapted, start)
            return on_support(adapted) + weight / 2 * optax.tree.norm(moved, squared=True)

        def descend() -> ByPath:
            # Shortened thus, a step never overshoots on account of the proximal term.
            sizes = {k: x / (1 + weight * x) for k, x in _sizes(start, loop, step_sizes).items()}
            return _descend(with_proximal_term, start, loop, sizes)[0]

        return proximal.implicit_minimum(on_support, start, weight, descend, loop.cg_steps)

    start = jax.tree.map(jnp.asarray, start)
    return (guarded(minimum, start) if loop.guarded else minimum(start))[0]


def _sizes(start: ByPath, loop: InnerLoop, step_sizes: Mapping[str, Array] | None) -> ByPath:
    return dict.fromkeys(start, loop.step_size) if step_sizes is None else dict(step_sizes)


def _descend(
    on_support: Callable[[ByPath], Array],
    start: ByPath,
    loop: InnerLoop,
    step_sizes: Mapping[str, Array] | None,
    watch: Callable[[ByPath], Any] = lambda _: None,
) -> tuple[ByPath, Any]:
    """Returns the adapted parameters, and what `watch` made of them before each update."""
    sizes = _sizes(start, loop, step_sizes)

    def update(adapted: ByPath, scale: Array) -> tuple[ByPath, Array]:
        measured = jax.value_and_grad(on_support)(adapted)
        before, gradient = jax.lax.stop_gradient(measured) if loop.first_order else measured
        updated = {
            path: (array - scale * sizes[path] * gradient[path]).astype(array.dtype)
            for path, array in adapted.items()
        }
        if not loop.guarded:
            return updated, jnp.array(True)
        after = on_support(jax.lax.stop_gradient(updated))
        return updated, jnp.isfinite(after + optax.tree.norm(updated)) & (after <= before)

    def step(carry: tuple[ByPath, Array], _: None) -> tuple[tuple[ByPath, Array], Any]:
        adapted, scale = carry
        updated, is_kept = guarded(update, *carry) if loop.guarded else update(*carry)
        return (updated, jnp.where(is_kept, scale, scale / 2)), watch(adapted)

    body = jax.checkpoint(step, prevent_cse=False) if loop.remat else step
    (last, _), watched = jax.lax.scan(body, (start, jnp.ones(())), length=loop.steps)
    return last, watched


def _of_adapted(loss: Loss, params: Any, data: Any, loop: InnerLoop) -> Callable[[ByPath], Array]:
    """Returns the loss as a function of the parameters that adapt, with all else worked out."""
    encode, decode = split(
        lambda adapted, data: loss(paths.replaced(params, adapted), data),
        paths.select(params, loop.inner_params),
        data,
    )
    encoding = encode(data)

    def of_adapted(adapted: ByPath) -> Array:
        value = decode(adapted, encoding)
        chex.assert_shape(value, (), custom_message="The loss of a task must be one number.")
        return value

    return of_adapted
