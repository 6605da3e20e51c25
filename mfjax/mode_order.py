"""Which of its modes a model offers, and in which order. Benchmarks score the first k.

The most probable modes are often near copies of each other. So all orders but `probability` take
the forecast itself as the distribution of the future, and each time add the mode that most lowers
the expected cost of the best one chosen.
"""

import dataclasses
import operator
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from input_pipeline.errors import InputError, require_positive, unknown_name
from mfjax.forecast import Forecast
from mfjax.metrics.displacement import MISS_THRESHOLD_M, TOP_K

ModeOrder = Literal["probability", "expected_error", "coverage"]

_BLENDING_ROUNDS = 6
_BLUR_M = 1.0  # Without it a mode would stick to the candidate that it starts on.
_LEAST_PROBABILITY = 1e-12


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModeChoice:
    """How the modes that users get are made from a model's own, its candidates.

    Attributes:
        order: `expected_error` counts the mean distance as the cost. `coverage` counts the chance
            of a miss, which rises smoothly with the greatest distance.
        kept_modes: How many are offered. By default all.
        blend_modes: Whether a kept mode may move to a weighted mean of the candidates near it.
        shortlist: How many of the most probable candidates are considered at all. By default all.
    """

    order: ModeOrder = "probability"
    kept_modes: int | None = None
    blend_modes: bool = False
    shortlist: int | None = None

    def __post_init__(self) -> None:
        if self.order not in get_args(ModeOrder):
            raise unknown_name("order", self.order, get_args(ModeOrder))
        if self.kept_modes is not None:
            require_positive(self, "kept_modes")
        if self.blend_modes and self.order == "probability":
            raise InputError(
                "blending lowers a cost, and the order by probability has none. Choose the order "
                "expected_error or coverage, or do not blend."
            )


def choose_modes(forecast: Forecast, choice: ModeChoice) -> Forecast:
    """Returns the forecast with its `order` set. An order that the model gives is respected.

    A candidate that is left out hands its probability to the nearest mode. So a probability is
    still the chance that its mode is the one nearest the truth.
    """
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
    for _ in range(_BLENDING_ROUNDS if choice.blend_modes else 0):
        shares = _blend(shares, forecast.xy_m, probabilities, choice.order)
    by_mode = forecast._replace(
        order=None, auxiliary=None, curve=forecast.curve if has_mean else None
    )
    kept: Forecast = jax.tree.map(lambda part: _mix(shares, part), by_mode)
    nearest = _distances(kept.xy_m, forecast.xy_m).mean(axis=-1).argmin(axis=1)
    gathered = (jax.nn.one_hot(nearest, count) * probabilities[..., None]).sum(axis=1)
    return kept._replace(
        logits=jnp.log(jnp.maximum(gathered, _LEAST_PROBABILITY)),
        order=jnp.broadcast_to(jnp.arange(count), gathered.shape),
        auxiliary=forecast.auxiliary,
    )


def order_modes(
    forecast: Forecast, by: ModeOrder, count: int | None = None
) -> Int[Array, "batch count"]:
    """Returns the modes' numbers, most preferred first. Ties go to the lower number."""
    if by == "probability":
        return jnp.argsort(-forecast.logits, axis=-1, stable=True)[:, :count]
    costs, _ = _costs(forecast.xy_m, forecast.xy_m, by)
    probabilities = jax.nn.softmax(forecast.logits)
    return jax.vmap(_greedily, (0, 0, None))(costs, probabilities, count or costs.shape[1])


def _greedily(costs: Float[Array, "modes modes"], probabilities: Array, count: int) -> Array:
    def choose(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        least, taken = carry
        expected = (jnp.minimum(costs, least) * probabilities).sum(axis=-1)
        mode = jnp.where(taken, jnp.inf, expected).argmin()
        return (jnp.minimum(least, costs[mode]), taken.at[mode].set(True)), mode

    modes = len(probabilities)
    return jax.lax.scan(choose, (jnp.full(modes, jnp.inf), jnp.zeros(modes, bool)), length=count)[1]


def _blend(
    shares: Float[Array, "batch modes candidates"], xy_m: Array, probabilities: Array, by: ModeOrder
) -> Float[Array, "batch modes candidates"]:
    """One step of Weiszfeld's method, on the summed expected costs of the first 1, 5 and 10."""
    costs, pulls = _costs(_mix(shares, xy_m), xy_m, by)
    modes = shares.shape[1]
    counts = sorted({min(count, modes) for count in (*TOP_K, modes)})
    serves = sum(jax.nn.one_hot(costs[:, :k].argmin(axis=1), modes, axis=1) for k in counts)
    weights = serves * pulls * probabilities[:, None] + _LEAST_PROBABILITY * shares
    return weights / weights.sum(axis=-1, keepdims=True)


def _costs(modes_m: Array, candidates_m: Array, by: ModeOrder) -> tuple[Array, Array]:
    """Returns each mode's cost if each candidate came true, and its slope over the distance."""
    apart_m = _distances(modes_m, candidates_m)
    if by == "coverage":
        hit = jnp.exp(-apart_m.max(axis=-1) / MISS_THRESHOLD_M)
        return 1 - hit, hit / (apart_m.max(axis=-1) + _BLUR_M)
    return apart_m.mean(axis=-1), 1 / (apart_m.mean(axis=-1) + _BLUR_M)


def _distances(modes_m: Array, candidates_m: Array) -> Float[Array, "batch modes candidates steps"]:
    return jnp.linalg.norm(modes_m[:, :, None] - candidates_m[:, None], axis=-1)


def _mix(shares: Array, part: Array) -> Array:
    return jnp.einsum("bmc,bc...->bm...", shares, part, precision=jax.lax.Precision.HIGHEST)
