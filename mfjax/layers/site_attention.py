"""Moves a forecast's modes towards what earlier road users did at the same place.

Each precedent is first fitted to the target: shifted to where it is, and run at its speed. Each
mode then attends to the precedents twice, once for the way to go and once for the pace. A target
with no precedent keeps its forecast exactly.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from input_pipeline.features.spec import Array as AnyArray
from input_pipeline.scene import AgentClass
from input_pipeline.sites.memory import Precedents
from input_pipeline.sites.sightings import FUTURE_S, PAST_S, PAST_TICKS, TICK_S
from mfjax.layers.scene_encoders import squashed

_AHEAD_S = FUTURE_S.astype(np.float32)
_SHARE = _AHEAD_S / _AHEAD_S[-1]
_KINDS = np.stack(
    [
        [AgentClass.UNKNOWN < each <= AgentClass.MOTORCYCLE for each in AgentClass],
        [each == AgentClass.PEDESTRIAN for each in AgentClass],
        [each == AgentClass.BICYCLE for each in AgentClass],
    ],
    axis=-1,
).astype(np.float32)
_MARKS = np.array([1, 3, 5, 8, 11])  # The steps by which a path is described.
_SMALL = nn.initializers.variance_scaling(0.01, "fan_in", "truncated_normal")
DEGREE = 5


class Draft(NamedTuple):
    """A frozen model's forecasts, and their targets' pasts, each in its own frame."""

    xy_m: Float[AnyArray, "targets modes ticks 2"]
    logits: Float[AnyArray, "targets modes"]
    deviation_m: Float[AnyArray, "targets modes"]  # That of the last position.
    past_m: Float[AnyArray, "targets past 2"]
    classes: Int[AnyArray, "targets"]
    has_map: Bool[AnyArray, "targets"]


class Revision(NamedTuple):
    """What to add to a draft. `shift_m` and `log_scale` weigh `shift_terms` and `scale_terms`."""

    shift_m: Float[Array, "targets modes 2 terms"]
    logits: Float[Array, "targets modes"]
    log_scale: Float[Array, "targets modes 2"]


def shift_terms(times_s: Float[np.ndarray, "times"]) -> Float[np.ndarray, "terms times"]:
    """Returns polynomials that are 0 at the present."""
    share = times_s / FUTURE_S[-1]
    return (np.polynomial.legendre.legvander(2 * share - 1, DEGREE - 1).T * share).astype("f4")


def scale_terms(times_s: Float[np.ndarray, "times"]) -> Float[np.ndarray, "2 times"]:
    late = np.sqrt(times_s / FUTURE_S[-1])
    return np.stack([1 - late, late]).astype(np.float32)


_TERMS = shift_terms(FUTURE_S)
_FIT = np.linalg.pinv(_TERMS)


class SiteAttention(nn.Module):
    """Inside, a path has the shape (2, ticks), since a CPU is fastest along the last axis."""

    width: int = 48
    rounds: int = 2

    @nn.compact
    def __call__(self, draft: Draft, near: Precedents) -> Revision:
        past_m, start_m = jnp.swapaxes(draft.past_m, -1, -2), jnp.swapaxes(draft.xy_m, -1, -2)
        velocity_mps = -past_m[..., -2]
        speed_mps = _length(velocity_mps, -1)
        steady_m = velocity_mps[:, None, :, None] * _AHEAD_S
        own = [
            squashed(past_m - velocity_mps[..., None] * PAST_S, 0.3),
            *(2 * speed_mps / (speed_mps + scale) - 1 for scale in (0.3, 2.0, 10.0)),
            jnp.asarray(_KINDS)[draft.classes],
            draft.has_map,
            near.valid.mean(axis=1),
        ]
        agent = self._dense("agent")(_joined(own, 1))
        tokens, fitted_m = self._precedents(agent, past_m, draft.classes, near)
        travelled_m = _length(_steps(fitted_m), -2).cumsum(axis=-1)
        options_m = jnp.concatenate([fitted_m, travelled_m[:, :, None]], axis=2)

        ranks = np.arange(draft.logits.shape[1])
        described = [
            squashed((start_m - steady_m)[..., _MARKS], 2.0),
            jax.nn.log_softmax(draft.logits).clip(-8) / 2,
            jnp.log(draft.deviation_m + 0.1),
            jnp.broadcast_to(np.stack([ranks == 0, ranks > 4], axis=-1), (*draft.logits.shape, 2)),
        ]
        modes = self._dense("mode")(_joined(described, 2)) + agent[:, None]
        paths_m, unit_m = start_m, 0.5 + 0.25 * jnp.sqrt(speed_mps + 1)[:, None, None] ** 1.5
        for number in range(self.rounds):
            step = _Round(self.width, name=f"round{number + 1}")
            modes, paths_m = step(modes, paths_m, tokens, options_m, near.valid, unit_m)
        odds, *scale = jnp.unstack(_small(3, "odds")(nn.relu(modes)), axis=-1)
        revision = Revision(_exact(paths_m - start_m, _FIT), odds, jnp.stack(scale, -1).clip(-3, 3))
        has_any = near.valid.any(axis=1)
        return jax.tree.map(lambda x: (x.T * has_any).T, revision)

    @nn.nowrap
    def _precedents(
        self, agent: Array, past_m: Array, classes: AnyArray, near: Precedents
    ) -> tuple[Float[Array, "targets near width"], Float[Array, "targets near 2 ticks"]]:
        their_past_m, future_m = jnp.split(near.path_m.swapaxes(-1, -2), [PAST_TICKS], axis=-1)
        own_mps, their_mps = -past_m[:, None, :, -2], -their_past_m[..., -2]
        gain_mps, their_speed_mps = own_mps - their_mps, _length(their_mps, -1)
        kinds = jnp.asarray(_KINDS)
        described = [
            squashed(jnp.asarray(near.offset_m), 1.0),
            jnp.tanh(abs(near.offset_m)),
            2 * gain_mps * jax.lax.rsqrt(their_speed_mps + 1)[..., None],
            squashed(abs(gain_mps), 0.3),
            squashed(past_m[:, None] - their_past_m - gain_mps[..., None] * PAST_S, 0.3),
            squashed((future_m - their_mps[..., None] * _AHEAD_S)[..., _MARKS], 2.0),
            2 * near.known - 1,
            jnp.log(near.age_s.clip(1, 100)) - 3,
            (kinds[near.classes] == kinds[classes][:, None]).all(axis=-1),
            near.is_own,
        ]
        hidden = nn.relu(self._dense("precedent")(_joined(described, 2)) + agent[:, None])
        tokens = nn.relu(self._dense("token")(hidden))

        pace_mps = _steps(future_m) / TICK_S
        slowness = 1 / (their_speed_mps + 1)[..., None, None]
        faster = (_length(own_mps, -1) - their_speed_mps)[..., None, None] * slowness
        sooner_s = -near.offset_m[..., :1, None] * slowness
        changes_m = [
            gain_mps[..., None] * _AHEAD_S,
            near.offset_m[..., None] * _SHARE,
            faster.clip(-1, 1) * pace_mps * _AHEAD_S,
            sooner_s.clip(-2, 2) * (pace_mps - their_mps[..., None]),
        ]
        weights = _small(4 * len(changes_m), "fit")(tokens).reshape(*near.valid.shape, -1, 2, 2, 1)
        fitted_m = future_m + 0.7 * changes_m[0] * (1 - _SHARE / 2)
        for change_m, weight in zip(changes_m, jnp.unstack(weights, axis=2), strict=True):
            fitted_m += change_m * (weight[:, :, 0] + weight[:, :, 1] * (_SHARE - 0.5))
        return tokens, fitted_m

    @nn.nowrap
    def _dense(self, name: str) -> nn.Dense:
        return nn.Dense(self.width, name=name)


class _Round(nn.Module):
    width: int

    @nn.compact
    def __call__(
        self,
        modes: Float[Array, "targets modes width"],
        paths_m: Float[Array, "targets modes 2 ticks"],
        tokens: Float[Array, "targets near width"],
        options_m: Float[Array, "targets near 3 ticks"],  # x, y and the distance travelled.
        valid: Bool[AnyArray, "targets near"],
        unit_m: Float[Array, "targets 1 1"],
    ) -> tuple[Array, Array]:
        (count, each), width = modes.shape[:2], self.width
        own_m = jnp.concatenate([paths_m, _length(_steps(paths_m), -2).cumsum(-1)[:, :, None]], 2)
        apart = jax.lax.stop_gradient(_apartness(own_m, options_m, unit_m))
        hidden = nn.relu(nn.Dense(width, name="hidden")(nn.relu(modes)))
        query = nn.Dense(2 * width, name="query")(hidden).reshape(count, 2 * each, width)
        taste = _small(2 * len(apart), "taste")(hidden).reshape(count, 2 * each, -1)
        scores = jnp.einsum("tqw,tnw->tqn", query, tokens) * width**-0.5
        for number, feature in enumerate(apart):
            scores += (taste[..., number, None] - (number == 2)) * feature.repeat(2, axis=1)
        scores = jnp.where(valid[:, None], scores, -30.0).clip(-30, 30)
        weights = jnp.exp(scores)
        mass = weights.sum(axis=-1, keepdims=True)
        weights /= mass + 1e-6

        read = jnp.einsum("tqn,tnw->tqw", weights, tokens).reshape(count, each, -1)
        mean_m = _exact(weights, options_m.reshape(count, -1, 3 * len(_AHEAD_S)))
        mean_m = mean_m.reshape(count, each, 2, 3, -1) - own_m[:, :, None]
        way_m, pace_m = mean_m[:, :, 0, :2], mean_m[:, :, 1, 2]
        described = [
            read,
            jnp.log(mass + 1e-2).reshape(count, each, 2) / 3,
            (weights**2).sum(axis=-1).reshape(count, each, 2),
            squashed(way_m[..., 5::6] / unit_m[..., None], 1.0),
            squashed(pace_m[..., 5::6] / unit_m, 1.0),
        ]
        hidden = nn.relu(nn.Dense(width, name="read")(_joined(described, 2)) + modes)
        others = nn.Dense(width, name="others")(hidden.mean(axis=1, keepdims=True))
        modes += nn.Dense(width, name="update")(nn.relu(hidden - others))

        outputs = _small(9, "move")(nn.relu(modes))
        to_way, to_pace, to_own_pace = (jax.nn.sigmoid(outputs[..., n, None] - 1) for n in range(3))
        way_m = paths_m + to_way[..., None] * way_m
        along_m = _length(_steps(way_m), -2).cumsum(axis=-1)
        wanted_m = along_m + to_own_pace * (own_m[:, :, 2] - along_m)
        wanted_m += to_pace * (own_m[:, :, 2] + pace_m - wanted_m)
        free_m = _exact(outputs[..., 3:].reshape(count, each, 2, 3), _TERMS[:3])
        return modes, _along(way_m, along_m, wanted_m) + free_m * unit_m[..., None]


def _apartness(own_m: Array, options_m: Array, unit_m: Array) -> list[Array]:
    """Says how each mode differs from each precedent, and by how much more than the nearest."""
    x, y, travelled = (own_m[:, :, None, n, -1] - options_m[:, None, :, n, -1] for n in range(3))
    early = own_m[:, :, None, 2, 5] - options_m[:, None, :, 2, 5]
    distance = jnp.log1p(jnp.sqrt(x**2 + y**2) / unit_m)
    lead = distance - distance.min(axis=1, keepdims=True)
    across, ahead, early = (squashed(each / unit_m, 1.0) for each in (y, travelled, early))
    return [across, ahead, distance, lead, abs(across), abs(early)]


def _along(path_m: Array, marks_m: Array, wanted_m: Array) -> Array:
    """Returns the points at some distances along a path, which goes on straight past its end."""
    steps_m = _steps(path_m)
    lengths_m = _length(steps_m, -2)
    shares = (wanted_m[..., None, :] - (marks_m - lengths_m)[..., None]) / lengths_m[..., None]
    last_m = steps_m[..., -1] + 0.05 * path_m[..., -1]
    onward = last_m / (_length(last_m, -1) + 0.02)[..., None]
    beyond_m = nn.relu(wanted_m - marks_m[..., -1:])
    within_m = (steps_m[..., None] * shares.clip(0, 1)[..., None, :, :]).sum(axis=-2)
    return within_m + onward[..., None] * beyond_m[..., None, :]


def _steps(path_m: Array) -> Array:
    return jnp.diff(path_m, prepend=0.0)


def _length(vectors: Array, axis: int) -> Array:
    x, y = jnp.unstack(vectors, axis=axis)
    return jnp.sqrt(x**2 + y**2 + 1e-4)


def _joined(parts: list[AnyArray], axes: int) -> Array:
    """Flattens all but the first axes of each part, and puts them side by side."""
    flat = [part.reshape(*part.shape[:axes], -1).astype(jnp.float32) for part in parts]
    return jnp.concatenate(flat, axis=-1)


def _exact(left: Array, right: Array | np.ndarray) -> Array:
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def _small(features: int, name: str) -> nn.Dense:
    return nn.Dense(features, kernel_init=_SMALL, name=name)
