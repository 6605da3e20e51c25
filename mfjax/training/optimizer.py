"""The optimiser and its schedules."""

import jax
import jax.numpy as jnp
import optax

from mfjax.config.schema import OptimizerConfig


def make_schedule(config: OptimizerConfig, steps: int) -> optax.Schedule:
    peak, lowest = config.learning_rate, config.floor * config.learning_rate
    if config.schedule == "constant":
        return optax.constant_schedule(peak)
    if config.schedule == "cosine":
        warmup_steps = int(config.warmup * steps)
        return optax.warmup_cosine_decay_schedule(lowest, peak, warmup_steps, steps, lowest)
    if config.schedule == "step":
        length = -(-steps // config.stages)
        return optax.exponential_decay(peak, length, config.decay, staircase=True, end_value=lowest)

    def triangular(step: jax.typing.ArrayLike) -> jax.Array:
        phase = jnp.asarray(step) * (config.cycles / steps) % 1
        return peak - (peak - lowest) * jnp.abs(2 * phase - 1)

    return triangular


def make_optimizer(config: OptimizerConfig, steps: int) -> optax.GradientTransformation:
    def is_kernel(params: optax.Params) -> optax.Params:
        return jax.tree.map_with_path(lambda path, _: path[-1].key.endswith("kernel"), params)

    return optax.chain(
        optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity(),
        optax.adamw(
            make_schedule(config, steps),
            weight_decay=config.weight_decay,
            mask=is_kernel,
            nesterov=config.kind == "nadam",
        ),
    )
