"""The training objective: a winning mode's error, the odds of picking it, and optional terms."""

import dataclasses
import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from input_pipeline.aliases import with_aliases
from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.features.batch import Future, History
from input_pipeline.features.spec import Label
from mfjax.data.forecast import Forecast
from mfjax.data.shapes import assert_forecast_fits
from mfjax.losses import latent, off_road, winners
from mfjax.losses.errors import (
    ErrorKind,
    gaussian_error,
    mixture_error,
    path_error,
    student_mixture_error,
)

# The terms that need more of a batch's future than the target's true path.
_LABELS: dict[str, Label] = {
    "velocity": "velocity",
    "neighbours": "neighbours",
    "drivable_area": "drivable",
    "lane": "routes",
    "reachable": "reachable",
}
_FIRST_MODES = {"first_mode": 1, "first_five": 5}
_WEIGHTS = (
    *("regression", "classification", "mixture", "history", "covariance", "spread", "elbo"),
    *_LABELS,
    *_FIRST_MODES,
)


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class LossConfig:
    """How a point's error is measured, which mode wins, and the weight of each term.

    In every term but `mixture` and `spread`, one mode wins each example. The members of an ensemble
    are scored one by one.

    Attributes:
        error: The error of a path, as a mean over its recorded steps. `gaussian` is the negative
            log-likelihood under the forecast's covariances, and `displacement_error` has the
            others.
        winner: The mode with the least error; MTP's rule; or the mode of the nearest anchor.
        regression, classification: The winner's error, and the cross-entropy of picking it.
        history: Every mode's error on the history. It needs a basis decoder.
        drivable_area: Every mode's mean distance to the drivable area. It is read from a field of
            128 cells, as far ahead as 15 m/s carries within the horizon, and 56 cells to each side.
            Points beyond the field cost nothing.
        margin_m: How far inside the drivable area's edge its loss begins.
        lane: Every other mode's mean distance to the outgoing lane nearest its last quarter.
        reachable: Every mode's squared distance to the reachable cells of `features.reach`.
        velocity, neighbours: The winner's error on velocities, and its mean error on the
            neighbours, in models that forecast them.
        covariance: The likelihood again, as a term that trains the covariances and not the path.
        auxiliary: The model's own term, if it has one.
        mixture: The likelihood of the truth under all the modes at once, as in `mixture_nll`.
        temperature_m: In that term, a mode whose error is this much more is e times less likely.
        intermediate: The whole loss again, on each of the forecast's `intermediates`.
        first_mode, first_five: The least error among the first mode alone, and the first five.
        spread: The heavy-tailed likelihood of each step under all the modes at once. It trains the
            covariances alone.
        all_agents: Whether to score every agent that a model of whole scenes forecasts.
        elbo: The negative evidence lower bound, with the modes as the values of a latent.
        information: A reward for probabilities that differ between examples. It is taken over the
            examples that are run together, so `train.accumulate` and `pmap` change it a little.

    Examples:
        >>> mfjax.losses.LossConfig(drivable_area=1.0).labels  # What its batches must hold.
        ('drivable',)
    """

    error: Literal[ErrorKind, "gaussian"] = "squared"
    winner: Literal["nearest", "angle", "anchor"] = "nearest"
    regression: float = 1.0
    classification: float = 1.0
    history: float = 1.0
    drivable_area: float = 0.0
    margin_m: float = 0.0
    lane: float = 0.0
    reachable: float = 0.0
    velocity: float = 0.0
    covariance: float = 0.0
    neighbours: float = 0.0
    auxiliary: float = 1.0
    mixture: float = 0.0
    temperature_m: float = 0.5
    intermediate: float = 0.0
    first_mode: float = 0.0
    first_five: float = 0.0
    spread: float = 0.0
    all_agents: bool = False
    elbo: float = 0.0
    information: float = 0.0

    def __post_init__(self) -> None:
        require_non_negative(
            self, *_WEIGHTS, "auxiliary", "intermediate", "information", "margin_m"
        )
        require_positive(self, "temperature_m")
        if not any(getattr(self, name) for name in _WEIGHTS):
            raise InputError("every term has a weight of 0. Set regression or classification.")
        if self.all_agents and (names := [name for name in _LABELS if getattr(self, name)]):
            raise InputError(
                f"{names[0]} is of the target alone. Set it to 0, or all_agents=false."
            )

    @property
    def labels(self) -> tuple[Label, ...]:
        if self.all_agents:
            return ("agents",)
        return tuple(label for name, label in _LABELS.items() if getattr(self, name))

    @property
    def point_error(self) -> ErrorKind:
        """For the terms that have no covariance."""
        return "distance" if self.error == "gaussian" else self.error


def losses(
    forecast: Forecast,
    history: History,
    future: Future,
    config: LossConfig,
    draws: Float[Array, "batch"] | None = None,
) -> dict[str, Float[Array, "batch"]]:
    """Returns each term, and their weighted sum as `loss` (Dsouza 2021, section 3.6).

    Only the winning mode is regressed, and the classifier learns which that is. Every mode must
    fit the history and keep to the drivable area. All but the winner must keep to a lane.

    Args:
        history: The batch's `inputs.target`.
        config: Such as a preset's `loss`.
        draws: Uniform random numbers, which `winner=angle` needs.

    Examples:
        >>> forecast = mfjax.Forecast(jnp.zeros((4, 6, 12, 2)), jnp.zeros((4, 6)))
        >>> config = mfjax.losses.LossConfig(error="distance")
        >>> terms = mfjax.losses.losses(forecast, batch.inputs.target, batch.future, config)
        >>> list(terms), terms["loss"].shape
        (['loss', 'regression', 'classification'], (4,))
    """
    assert_forecast_fits(forecast, future)
    needed = {
        "drivable_area": future.drivable,
        "lane": future.routes,
        "reachable": future.reachable,
    }
    if any(getattr(config, name) and label is None for name, label in needed.items()):
        raise ValueError(f"The batch lacks a label. Give its FeatureSpec labels={config.labels}.")
    if config.all_agents and forecast.agents is not None:
        return _over_agents(forecast.agents, history, future, config, draws)
    if forecast.members:
        each = [losses(member, history, future, config, draws) for member in forecast.members]
        return jax.tree.map(lambda *terms: sum(terms) / len(terms), *each)
    errors = path_error(forecast.xy_m, future.xy_m, future.valid, config.point_error)
    is_winner = jax.nn.one_hot(_winner(forecast, future, errors, config, draws), errors.shape[-1])
    is_winner *= future.valid.any(axis=-1, keepdims=True)
    if config.error == "gaussian":
        assert forecast.covariance_m2 is not None
        errors = gaussian_error(forecast.xy_m, forecast.covariance_m2, future.xy_m, future.valid)
    by_mode = {"regression": errors, "classification": -jax.nn.log_softmax(forecast.logits)}
    by_mode |= _other_errors(forecast, future, config)
    terms = {name: (is_winner * values).sum(axis=-1) for name, values in by_mode.items()}
    for name, count in _FIRST_MODES.items():
        if getattr(config, name):
            terms[name] = errors[:, :count].min(axis=-1)
    if config.spread and forecast.covariance_m2 is not None:
        xy_m, logits = jax.lax.stop_gradient((forecast.xy_m, forecast.logits))
        terms["spread"] = student_mixture_error(
            xy_m, forecast.covariance_m2, logits, future.xy_m, future.valid
        )
    if config.mixture:
        terms["mixture"] = mixture_error(
            forecast.xy_m, forecast.logits, future.xy_m, future.valid, config.temperature_m
        )
    if config.elbo:
        if forecast.covariance_m2 is None:
            raise ValueError("elbo needs covariances. Give the decoder gaussian=True.")
        terms["elbo"] = latent.negative_elbo(
            forecast.xy_m, forecast.covariance_m2, forecast.logits, future
        )
    if config.information:
        terms["information"] = -latent.mutual_information(forecast.logits)
    if config.intermediate and forecast.intermediates:
        earlier = [losses(x, history, future, config, draws) for x in forecast.intermediates]
        terms["intermediate"] = jnp.stack([each["loss"] for each in earlier]).sum(axis=0)
    if forecast.history_xy_m is not None:
        misfits = path_error(forecast.history_xy_m, history.xy_m, history.valid, config.point_error)
        terms["history"] = misfits.mean(axis=-1)
    if config.drivable_area and future.drivable:
        off_m = off_road.drivable_area_distance(forecast.xy_m, future.drivable, config.margin_m)
        terms["drivable_area"] = off_m.mean(axis=-1)
    if config.lane and future.routes:
        off_m = off_road.lane_distance(forecast.xy_m, future.routes)
        terms["lane"] = ((1 - is_winner) * off_m).mean(axis=-1)
    if config.reachable and future.reachable:
        terms["reachable"] = off_road.reachable_road_error(forecast.xy_m, future.reachable).mean(-1)
    if forecast.auxiliary is not None:
        terms["auxiliary"] = forecast.auxiliary
    # A term of no weight is still logged, but its gradient would be work for nothing.
    weighted = [weight * term for name, term in terms.items() if (weight := getattr(config, name))]
    return {"loss": sum(weighted, jnp.zeros(len(errors))), **terms}


def _over_agents(
    agents: Forecast, history: History, future: Future, config: LossConfig, draws: Array | None
) -> dict[str, Float[Array, "batch"]]:
    """Returns means over the slots, empty ones too. An agent counts by its known steps."""
    if future.agents_m is None:
        raise ValueError(f"The batch lacks a label. Give its FeatureSpec labels={config.labels}.")

    def of_one(agent: Forecast, xy_m: Array, valid: Array) -> dict[str, Array]:
        terms = losses(agent, history, Future(xy_m, valid), config, draws)
        return {name: term * valid.mean(axis=-1) for name, term in terms.items()}

    each = jax.vmap(of_one, in_axes=1, out_axes=1)(agents, *future.agents_m)
    return {name: terms.mean(axis=1) for name, terms in each.items()}


def _other_errors(
    forecast: Forecast, future: Future, config: LossConfig
) -> dict[str, Float[Array, "batch modes"]]:
    """Returns the errors of what a model forecasts beside the target's path."""
    errors, kind = {}, config.point_error
    if config.velocity and future.velocity_mps and forecast.velocity_mps is not None:
        errors["velocity"] = path_error(forecast.velocity_mps, *future.velocity_mps, kind)
    if config.covariance and forecast.covariance_m2 is not None:
        xy_m = jax.lax.stop_gradient(forecast.xy_m)
        errors["covariance"] = gaussian_error(
            xy_m, forecast.covariance_m2, future.xy_m, future.valid
        )
    if config.neighbours and future.neighbours_m and forecast.neighbours_xy_m is not None:
        each = jax.vmap(functools.partial(path_error, kind=kind), (2, 1, 1), 2)
        known = future.neighbours_m.valid.any(axis=-1).sum(axis=-1, keepdims=True)
        total = each(forecast.neighbours_xy_m, *future.neighbours_m).sum(axis=-1)
        errors["neighbours"] = total / jnp.maximum(known, 1)
    return errors


def _winner(
    forecast: Forecast, future: Future, errors: Array, config: LossConfig, draws: Array | None
) -> Int[Array, "batch"]:
    if config.winner == "anchor":
        assert forecast.anchors_m is not None
        return winners.least_ade(forecast.anchors_m, future)
    if config.winner == "angle":
        if draws is None:
            raise ValueError(
                "winner=angle needs `draws`: a uniform random number for each example."
            )
        return winners.within_angle(forecast.xy_m, future, draws)
    return errors.argmin(axis=-1)
