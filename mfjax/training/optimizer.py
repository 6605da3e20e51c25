"""The optimiser and its schedules."""

import jax
import jax.numpy as jnp
import optax

from mfjax.config.schema import OptimizerConfig


def make_schedule(config: OptimizerConfig, steps: int, pretrain_steps: int = 0) -> optax.Schedule:
    """A first stage runs through the whole schedule, and the second begins it again."""
    if pretrain_steps:
        stages = [
            make_schedule(config, count) for count in (pretrain_steps, steps - pretrain_steps)
        ]
        return optax.join_schedules(stages, [pretrain_steps])
    peak, lowest = config.learning_rate, config.floor * config.learning_rate
    if config.schedule == "constant":
        return optax.constant_schedule(peak)
    if config.schedule == "cosine":
        warmup_steps = int(config.warmup * steps)
        return optax.warmup_cosine_decay_schedule(lowest, peak, warmup_steps, steps, lowest)
    if config.schedule == "step":
        length = -(-steps // config.stages)
        return optax.exponential_decay(peak, length, config.decay, staircase=True, end_value=lowest)

    def inverse_sqrt(step: jax.typing.ArrayLike) -> jax.Array:
        warmups = (jnp.asarray(step) + 1) / max(config.warmup * steps, 1)
        return jnp.maximum(peak * jnp.minimum(warmups, warmups**-0.5), lowest)

    def triangular(step: jax.typing.ArrayLike) -> jax.Array:
        phase = jnp.asarray(step) * (config.cycles / steps) % 1
        return peak - (peak - lowest) * jnp.abs(2 * phase - 1)

    return triangular if config.schedule == "cyclic" else inverse_sqrt


def make_optimizer(
    config: OptimizerConfig, steps: int, pretrain_steps: int = 0
) -> optax.GradientTransformation:
    def is_kernel(params: optax.Params) -> optax.Params:
        return jax.tree.map_with_path(lambda path, _: path[-1].key.endswith("kernel"), params)

    return optax.chain(
        optax.clip_by_global_norm(config.clip_norm) if config.clip_norm else optax.identity(),
        optax.adamw(
            make_schedule(config, steps, pretrain_steps),
            config.beta1,
            config.beta2,
            config.epsilon,
            weight_decay=config.weight_decay,
            mask=is_kernel,
            nesterov=config.kind == "nadam",
        ),
    )
