"""Which of its modes a model offers, and in which order. Benchmarks score the first k.

The most probable modes are often near copies of each other. So all orders but `probability` take
the forecast itself as the distribution of the future, and each time add the mode that most lowers
the expected cost of the best one chosen.
"""

import dataclasses
import functools
import operator
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from input_pipeline.errors import InputError, require_positive, unknown_name
from mfjax.data.forecast import Forecast
from mfjax.metrics.displacement import MISS_THRESHOLD_M, TOP_K

ModeOrder = Literal["probability", "expected_error", "coverage", "balanced", "trained"]

_BLENDING_ROUNDS = 6
_BLUR_M = 1.0  # Without it a mode would stick to the candidate that it starts on.
_LEAST_PROBABILITY = 1e-12
# The constants of `balanced`, tuned on scenes held out of the nuScenes challenge's `train`.
_MISS_COST_M, _HIT_WIDTH_M, _HIT_PULL, _SPREAD_M = 6.0, 1.4, 4.0, 0.5
_STEPS_COMPARED = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModeChoice:
    """How the modes that users get are made from a model's own, its candidates.

    Attributes:
        order: `expected_error` counts the mean distance as the cost. `coverage` counts the chance
            of a miss, which rises smoothly with the greatest distance. `balanced` counts both,
            but for the first mode, whose cost is its distance alone. `trained` is for a model whose
            losses favour its first mode and its first five. It goes by probability within those.
        kept_modes: How many are offered. By default all.
        blend_modes: Whether a kept mode may move to a weighted mean of the candidates near it.
        shortlist: How many of the most probable candidates are considered at all. By default all.
        confidence: The power to which the kept modes' probabilities are raised. Below 1 it evens
            them out, for a model that is surer than it should be.
    """

    order: ModeOrder = "probability"
    kept_modes: int | None = None
    blend_modes: bool = False
    shortlist: int | None = None
    confidence: float = 1.0

    def __post_init__(self) -> None:
        if self.order not in get_args(ModeOrder):
            raise unknown_name("order", self.order, get_args(ModeOrder))
        if self.kept_modes is not None:
            require_positive(self, "kept_modes")
        if self.blend_modes and self.order in ("probability", "trained"):
            by = "by probability" if self.order == "probability" else "as trained"
            raise InputError(
                f"blending lowers a cost, and the order {by} has none. Choose the order "
                "expected_error, coverage or balanced, or do not blend."
            )


def choose_modes(forecast: Forecast, choice: ModeChoice) -> Forecast:
    """Returns the forecast with its `order` set. An order that the model gives is respected.

    A candidate that is left out hands its probability to the nearest mode. So a probability is
    still the chance that its mode is the one nearest the truth.
    """
    forecast = forecast._replace(members=None, intermediates=None, agents=None)
    if choice.shortlist and choice.shortlist < forecast.logits.shape[1]:
        _, likeliest = jax.lax.top_k(forecast.logits, choice.shortlist)
        forecast = jax.tree.map(lambda x: jax.vmap(operator.getitem)(x, likeliest), forecast)
    candidates = forecast.logits.shape[1]
    count = min(choice.kept_modes or candidates, candidates)
    order = order_modes(forecast, choice.order, count) if forecast.order is None else forecast.order
    if count == candidates and not choice.blend_modes:
        return forecast._replace(order=order)

    probabilities = jax.nn.softmax(forecast.logits)
    shares = jax.nn.one_hot(order[:, :count], candidates)
    # Taylor curves about different centres have no mean of their own kind.
    has_mean = not (choice.blend_modes and forecast.curve and forecast.curve.centre is not None)
    if choice.blend_modes:
        blend = functools.partial(
            _blend, xy_m=forecast.xy_m, probabilities=probabilities, by=choice.order
        )
        shares = jax.lax.fori_loop(0, _BLENDING_ROUNDS, lambda _, shares: blend(shares), shares)
    by_mode = forecast._replace(
        order=None, auxiliary=None, curve=forecast.curve if has_mean else None
    )
    kept: Forecast = jax.tree.map(lambda part: _mix(shares, part), by_mode)
    nearest = _distances(kept.xy_m, forecast.xy_m).mean(axis=-1).argmin(axis=1)
    gathered = (jax.nn.one_hot(nearest, count) * probabilities[..., None]).sum(axis=1)
    return kept._replace(
        logits=choice.confidence * jnp.log(jnp.maximum(gathered, _LEAST_PROBABILITY)),
        order=jnp.broadcast_to(jnp.arange(count), gathered.shape),
        auxiliary=forecast.auxiliary,
    )


def order_modes(
    forecast: Forecast, by: ModeOrder, count: int | None = None
) -> Int[Array, "batch count"]:
    """Returns the modes' numbers, most preferred first. Ties go to the lower number."""
    if by == "probability":
        return jnp.argsort(-forecast.logits, axis=-1, stable=True)[:, :count]
    if by == "trained":
        tiers = np.digitize(np.arange(forecast.logits.shape[1]), (1, 5))
        return jnp.argsort(2 * tiers - jax.nn.softmax(forecast.logits), stable=True)[:, :count]
    costs, _ = _costs(forecast.xy_m, forecast.xy_m, by)
    probabilities = jax.nn.softmax(forecast.logits)
    first_costs = (
        _balanced_costs(forecast.xy_m, forecast.xy_m, 0.0)[0] if by == "balanced" else costs
    )
    first = (first_costs * probabilities[:, None]).sum(axis=-1).argmin(axis=-1)
    greedily = jax.vmap(_greedily, (0, 0, 0, None))
    return greedily(costs, probabilities, first, count or costs.shape[1])


def _greedily(
    costs: Float[Array, "modes modes"], probabilities: Array, first: Array, count: int
) -> Array:
    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        least, taken = carry
        expected = (jnp.minimum(costs, least) * probabilities).sum(axis=-1)
        mode = jnp.where(taken, jnp.inf, expected).argmin()
        return (jnp.minimum(least, costs[mode]), taken.at[mode].set(True)), mode

    start = costs[first], jnp.arange(len(probabilities)) == first
    return jnp.concatenate([first[None], jax.lax.scan(choose, start, length=count - 1)[1]])


def _blend(
    shares: Float[Array, "batch modes candidates"], xy_m: Array, probabilities: Array, by: ModeOrder
) -> Float[Array, "batch modes candidates"]:
    """One step of Weiszfeld's method, on the summed expected costs of the first 1, 5 and 10."""
    modes_m, modes = _mix(shares, xy_m), shares.shape[1]
    costs, pulls = _costs(modes_m, xy_m, by)
    counts = sorted({min(count, modes) for count in (*TOP_K, modes)})
    serves = sum(jax.nn.one_hot(costs[:, :k].argmin(axis=1), modes, axis=1) for k in counts)
    weights = serves * pulls
    if by == "balanced":  # Alone, the first mode counts distance only, and as much as the others.
        alone = (1 + _MISS_COST_M / 2) * _balanced_costs(modes_m[:, :1], xy_m, 0.0)[1]
        weights = weights.at[:, :1].add(alone - pulls[:, :1])
    weights = weights * probabilities[:, None] + _LEAST_PROBABILITY * shares
    return weights / weights.sum(axis=-1, keepdims=True)


def _costs(modes_m: Array, candidates_m: Array, by: ModeOrder) -> tuple[Array, Array]:
    """Returns each mode's cost if each candidate came true, and its slope over the distance."""
    if by == "balanced":
        return _balanced_costs(modes_m, candidates_m, _MISS_COST_M)
    apart_m = _distances(modes_m, candidates_m)
    if by == "coverage":
        hit = jnp.exp(-apart_m.max(axis=-1) / MISS_THRESHOLD_M)
        return 1 - hit, hit / (apart_m.max(axis=-1) + _BLUR_M)
    return apart_m.mean(axis=-1), 1 / (apart_m.mean(axis=-1) + _BLUR_M)


def _balanced_costs(modes_m: Array, candidates_m: Array, miss_m: float) -> tuple[Array, Array]:
    """It is made for hundreds of candidates, and so compares them at a few steps only."""
    steps = np.unique(np.ceil(np.linspace(0, modes_m.shape[2], _STEPS_COMPARED + 1)[1:]) - 1)
    # Step by step, with the candidates on the last axis, which a CPU works through fastest.
    apart_m2 = [
        sum(
            (modes_m[:, :, None, step, axis] - candidates_m[:, None, :, step, axis]) ** 2
            for axis in (0, 1)
        )
        for step in steps.astype(int).tolist()
    ]
    mean_m = sum(map(jnp.sqrt, apart_m2)) / len(steps)
    error_m = jnp.sqrt(mean_m**2 + _SPREAD_M**2)
    hit = jnp.exp(-functools.reduce(jnp.maximum, apart_m2) / (2 * _HIT_WIDTH_M**2))
    return error_m + miss_m * (1 - hit), 1 / error_m + miss_m * hit * _HIT_PULL / _HIT_WIDTH_M**2


def _distances(modes_m: Array, candidates_m: Array) -> Float[Array, "batch modes candidates steps"]:
    return jnp.linalg.norm(modes_m[:, :, None] - candidates_m[:, None], axis=-1)


def _mix(shares: Array, part: Array) -> Array:
    return jnp.einsum("bmc,bc...->bm...", shares, part, precision=jax.lax.Precision.HIGHEST)
