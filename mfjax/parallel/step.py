"""The training state, and the pure function that advances it on any number of devices."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Int

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch
from mfjax.data.forecast import Forecast
from mfjax.parallel import sharding
from mfjax.parallel.applying import apply_in_training
from mfjax.parallel.layer_rules import LayerRules

Metrics = dict[str, Array]
Collections = dict[str, Any]
# Of the parameters, the step, the other collections, some rows of a batch, and their places in it.
StepLoss = Callable[
    [Any, Array, Collections, Any, Int[Array, "rows"]], tuple[Array, tuple[Metrics, Collections]]
]


class TrainState(NamedTuple):
    """All that training needs to go on. Random keys and the place in the data follow from `step`.

    Attributes:
        step: How many updates have been made.
        variables: The model's `params`, and its other collections.
        optimizer: The optimiser's state.
        diverged_at: The first step whose loss or gradient was not finite, or 0. Keeping it on the
            device lets a loop catch every such step without waiting for each one.
    """

    step: Array
    variables: Collections
    optimizer: optax.OptState
    diverged_at: Array


def init_state(
    variables: Mapping[str, Any], optimizer: optax.GradientTransformation, mesh: Mesh
) -> TrainState:
    """Returns the state at step 0, laid out as `shard_state` does. It copies the variables.

    Examples:
        >>> import jax.numpy as jnp, mfjax, optax
        >>> variables, mesh = {"params": {"w": jnp.ones(3)}}, mfjax.parallel.make_mesh()
        >>> int(mfjax.parallel.init_state(variables, optax.adam(1e-3), mesh).step)
        0
    """
    make = functools.partial(first_state, optimizer=optimizer)
    on_host = jax.device_get(dict(variables))
    shardings = sharding.state_shardings(jax.eval_shape(make, on_host), mesh)
    return jax.jit(make, out_shardings=shardings)(sharding.shard_state(on_host, mesh))


def make_train_step(
    module: nn.Module,
    loss: Callable[[Forecast, Batch], Array | Mapping[str, Array]],
    optimizer: optax.GradientTransformation,
    mesh: Mesh,
    *,
    accumulate: int = 1,
    seed: int = 0,
) -> Callable[[TrainState, Batch], tuple[TrainState, Metrics]]:
    """Returns the compiled step that `mfjax train` runs, for any model, loss and optimiser.

    `step(state, batch)` returns the next state and the batch's mean `loss` and `gradient_norm`.
    It consumes the state that it is given. It supplies the model's random keys and updates its
    `batch_stats`, and its result depends on the number of devices only by rounding.

    BatchNorm pools over the global batch, but with `accumulate` over one part at a time. An
    example's dropout mask follows from its place in the global batch, if the first axis of what
    Flax's `Dropout` gets is the batch, alone or merged with later axes, and it is given no `rng`.
    Every other random stream gets a key of its own.

    Args:
        module: It is called as `module(inputs, training=True)`, and returns a `Forecast`.
        loss: Returns an array of shape (batch,), or a dict of them in which `loss` is minimised.
        accumulate: How many parts each batch is cut into, to fit in less memory.
        seed: The seed of dropout, and of any other random stream.

    Examples:
        >>> import jax, mfjax, optax
        >>> model = mfjax.models.build(mfjax.load_config("seq2seq-naive", "size=small"))
        >>> batch = mfjax.data.make_batch(mfjax.Store("data/sim").select("val")[0], model.features)
        >>> optimizer, mesh = optax.adam(1e-3), mfjax.parallel.make_mesh(jax.devices()[:1])
        >>> def loss(forecast, batch):
        ...     return mfjax.losses.winner_takes_all(forecast, batch.future)
        >>> step = mfjax.parallel.make_train_step(model, loss, optimizer, mesh)
        >>> variables = mfjax.models.init(model, jax.random.key(0))
        >>> state = mfjax.parallel.init_state(variables, optimizer, mesh)
        >>> state, metrics = step(state, mfjax.parallel.shard_batch(batch, mesh))
        >>> int(state.step), sorted(metrics)
        (1, ['gradient_norm', 'loss'])
    """

    def step_loss(
        params: Any, step: Array, statistics: Collections, batch: Batch, rows: Array
    ) -> tuple[Array, tuple[Metrics, Collections]]:
        variables, key = {**statistics, "params": params}, step_key(seed, step + 1)
        forecast, updated = apply_in_training(
            module, variables, batch.inputs, key, LayerRules(rows, mesh=mesh)
        )
        terms = loss(forecast, batch)
        terms = dict(terms) if isinstance(terms, Mapping) else {"loss": terms}
        chex.assert_shape(
            terms["loss"], rows.shape, custom_message="Return a loss for each example."
        )
        means = jax.tree.map(jnp.mean, terms)
        return means["loss"], (means, updated)

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        if accumulate < 1 or len(batch.inputs.target.valid) % (accumulate * mesh.size):
            raise InputError(
                f"A batch of {len(batch.inputs.target.valid)} does not divide among {mesh.size} "
                f"device(s) in {accumulate} part(s). Choose a multiple of both."
            )
        batch = jax.lax.with_sharding_constraint(batch, sharding.split_by_example(mesh))
        gather = functools.partial(sharding.gathered, mesh=mesh)
        computed = batch_gradients(step_loss, state, batch, accumulate, gather)
        state, metrics = advanced(state, optimizer, *computed)
        return jax.lax.with_sharding_constraint(
            state, sharding.state_shardings(state, mesh)
        ), metrics

    return jax.jit(step, donate_argnums=0)


def first_state(variables: Collections, optimizer: optax.GradientTransformation) -> TrainState:
    zero = jnp.zeros((), jnp.int32)
    return TrainState(zero, variables, optimizer.init(variables["params"]), zero)


def step_key(seed: int, step: Array | int) -> Array:
    return jax.random.fold_in(jax.random.key(seed), step)


def batch_gradients(
    loss: StepLoss,
    state: TrainState,
    batch: Any,
    parts: int,
    gather: Callable[[Any], Any],
    axis_name: str | None = None,
) -> tuple[Any, Metrics, Collections]:
    """Returns the global batch's gradient and mean losses, and the model's new statistics.

    Args:
        gather: Brings sharded parameters together before they are used.
        axis_name: Set under `pmap`, where the step sees only one device's share of the batch.
    """
    statistics = dict(state.variables)
    params = gather(statistics.pop("params"))
    rows = jnp.arange(len(jax.tree.leaves(batch)[0]))
    if axis_name:
        rows += len(rows) * jax.lax.axis_index(axis_name)
    gradient = functools.partial(jax.grad(loss, has_aux=True), params, state.step)

    if parts == 1:
        gradients, (metrics, statistics) = gradient(statistics, batch, rows)
    else:

        def add(carry: tuple[Any, Collections], part: Any) -> tuple[Any, Metrics]:
            gradients, (metrics, statistics) = gradient(carry[1], *part)
            return (optax.tree.add_scale(carry[0], 1 / parts, gradients), statistics), metrics

        # Every part takes rows from every device, so that no example changes device.
        dealt = jax.tree.map(
            lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), (batch, rows)
        )
        start = (optax.tree.zeros_like(params), statistics)
        (gradients, statistics), each = jax.lax.scan(add, start, dealt)
        metrics = jax.tree.map(jnp.mean, each)
    if axis_name:
        gradients, metrics = jax.lax.pmean((gradients, metrics), axis_name)
    return gradients, metrics, statistics


def advanced(
    state: TrainState,
    optimizer: optax.GradientTransformation,
    gradients: Any,
    metrics: Metrics,
    statistics: Collections,
    mask: Callable[[Any], Any] = lambda updates: updates,
) -> tuple[TrainState, Metrics]:
    """Returns the state after one update, to which `mask` is applied last."""
    params, step = state.variables["params"], state.step + 1
    updates, optimizer_state = optimizer.update(gradients, state.optimizer, params)
    variables = {**statistics, "params": optax.apply_updates(params, mask(updates))}
    metrics = {**metrics, "gradient_norm": optax.tree.norm(gradients)}
    is_sound = jnp.isfinite(metrics["loss"] + metrics["gradient_norm"])
    diverged_at = jnp.where(is_sound | (state.diverged_at > 0), state.diverged_at, step)
    return TrainState(step, variables, optimizer_state, diverged_at), metrics
