"""Trains `SiteAttention` on replayed sites, with the objective of the preset `general`."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mfjax
from benchmarks.places.examples import Examples, joined
from input_pipeline.sites.sightings import FUTURE_S, Targets
from mfjax.inference.drafts import draft_of
from mfjax.layers.site_attention import SiteAttention, scale_terms, shift_terms
from mfjax.training.optimizer import make_optimizer

BATCH = 128
SHARES = {"sumo": 28, "drawn": 10, "campus": 17, "walks": 22, "cities": 23, "roads": 20}
_MIRROR = np.array([1, -1], np.float32)


def revised(params, examples: Examples) -> tuple[jax.Array, jax.Array, jax.Array]:
    revision = SiteAttention().apply({"params": params}, examples.draft, examples.near)
    xy_m = examples.draft.xy_m + (revision.shift_m @ shift_terms(FUTURE_S)).swapaxes(-1, -2)
    return xy_m, examples.draft.logits + revision.logits, revision.log_scale @ scale_terms(FUTURE_S)


def loss(params, examples: Examples) -> jax.Array:
    xy_m, logits, log_scale = revised(params, examples)
    squared_m2 = jnp.square(xy_m - examples.true_m[:, None]).sum(axis=-1)
    errors_m = jnp.sqrt(squared_m2 + 0.05**2).mean(axis=-1)
    chances = jax.nn.log_softmax(logits)
    winner = jax.nn.one_hot(errors_m.argmin(axis=1), errors_m.shape[1])
    paths = 0.5 * errors_m[:, 0] + errors_m[:, :5].min(axis=1) + 0.2 * errors_m.min(axis=1)
    # The drafts keep no covariances, so the spread is learnt on discs of about their size.
    disc_m = 0.02 + examples.draft.deviation_m[..., None] * (FUTURE_S / FUTURE_S[-1]) ** 1.3 / 2
    disc_m2 = jnp.square(disc_m) * jnp.exp(2 * log_scale)
    fixed_m2, fixed = jax.lax.stop_gradient((squared_m2, jnp.exp(chances)))
    density = (fixed[..., None] / disc_m2 / (1 + fixed_m2 / disc_m2 / 4) ** 3).sum(axis=1)
    spread = -jnp.log(density + 1e-9).mean(axis=-1)
    # A walker's metre counts for more than a car's.
    weights = jax.lax.rsqrt(0.7 + 0.3 * jnp.linalg.norm(examples.draft.past_m[:, -2], axis=-1))
    return (weights * paths - 0.1 * (winner * chances).sum(axis=1) + 0.05 * spread).mean()


@jax.jit
def errors(params, examples: Examples) -> dict[str, jax.Array]:
    xy_m = examples.draft.xy_m if params is None else revised(params, examples)[0]
    each_m = jnp.linalg.norm(xy_m - examples.true_m[:, None], axis=-1).mean(axis=-1)
    return {"first": each_m[:, 0], "best_of_5": each_m[:, :5].min(axis=1)}


def scored(params, examples: Examples) -> dict[str, np.ndarray]:
    count = len(examples.track)
    rows = np.arange(-(-count // 512) * 512).reshape(-1, 512).clip(max=count - 1)
    parts = [errors(params, examples.at(some)) for some in rows]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def unwatched(examples: Examples) -> Examples:
    """Gives the network nothing but the target's own past: a precedent that keeps going."""
    near, past_m = (
        jax.tree.map(lambda x: np.zeros_like(x[:, :1]), examples.near),
        examples.draft.past_m,
    )
    near.path_m[:, 0] = np.hstack([past_m, -past_m[:, -2:-1] * FUTURE_S[:, None]])
    return examples._replace(near=near._replace(valid=~near.valid))


def in_own_frames(forecast: mfjax.SceneForecast) -> np.ndarray:
    return draft_of(forecast, Targets.of(forecast.scene)).xy_m


def train(sources: Mapping[str, Examples], steps: int, seed: int):
    shares = {name: SHARES[name] for name in sources}
    rng, everything = np.random.default_rng(seed), joined(sources[name] for name in shares)
    chances = np.concatenate(
        [np.full(n := len(sources[k].track), v / n) for k, v in shares.items()]
    )
    batches = rng.choice(len(chances), (steps, BATCH), p=chances / chances.sum())
    first = everything.at(batches[0])
    params = _start(jax.random.key(seed), first.draft, first.near)["params"]
    state = _optimizer(steps).init(params)
    for rows in batches:
        params, state = _step(steps, params, state, _varied(everything.at(rows), rng))
    return params


_start = jax.jit(SiteAttention().init)


def _optimizer(steps: int) -> optax.GradientTransformation:
    return make_optimizer(
        mfjax.load_config("general", {"optimizer.learning_rate": 6e-3}).optimizer, steps
    )


@functools.partial(jax.jit, static_argnums=0)
def _step(steps: int, params, state, examples: Examples):
    updates, state = _optimizer(steps).update(jax.grad(loss)(params, examples), state, params)
    return optax.apply_updates(params, updates), state


def _varied(examples: Examples, rng: np.random.Generator) -> Examples:
    draft, near = examples.draft, examples.near
    for xy_m in (draft.xy_m, draft.past_m, near.offset_m, near.path_m, examples.true_m):
        xy_m[::2] *= _MIRROR
    # Quiet sites have few precedents, and those are seldom the nearest that a busy one has.
    near.valid[:] &= rng.random(near.valid.shape) > rng.uniform(-1.5, 1, (BATCH, 1))
    return examples
