"""Paths that are refined, step by step, from the map and the traffic along them.

It is the model of `nuscenes-small`. Each path is then driven at several speeds. It reads no sizes,
since a size tells one track from all others, and it learnt the training tracks by heart from them.
"""

import dataclasses
import functools
from operator import itemgetter

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.aliases import with_aliases
from input_pipeline.errors import InputError, require_positive, require_share
from input_pipeline.features.batch import History, Inputs
from input_pipeline.features.spec import FeatureSpec
from mfjax.data.forecast import Forecast
from mfjax.layers.along_paths import RASTER_LAYERS, MapAlongPaths, Neighbours, NeighboursAlongPaths
from mfjax.layers.base import Layer
from mfjax.layers.dense import output_layer
from mfjax.layers.paths import BEND_TERMS, SPEED_TERMS, Paths, distances_driven
from mfjax.layers.tracks import SPEED_SCALE_MPS, displacements, rate_features
from mfjax.models.base import ModelConfig
from mfjax.models.mode_selection import ModeChoice

_FEATURE_LIMIT = 5.0  # Faults of tracking give rates far beyond any that it learnt from.
_RECENT_STEPS = 3


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class PathfinderConfig(ModelConfig):
    """It gives `ensemble_size` x `paths` x `speeds` candidates, for `kept_modes` to choose from.

    A refinement step reads 16 cross-sections of the map along each path, 24 m wide, and attends to
    the neighbours by where they are along it, now and in 3 s, and then to the other paths. A path
    is a Legendre series of heading against distance, and a speed one against time.

    Attributes:
        ensemble_size: How many such networks are trained side by side. Their forecasts are pooled.
        paths: How many paths fan out from the target.
        speeds: At how many speeds each is driven.
        refinement_steps: The number of refinement iterations. Each samples the map and the
            neighbours along every path, and then updates the path.
        width: The width of a path's encoding.
        piece_width: The width of the encoding of one piece of a path.
        neighbour_width: The width of the encoding of one neighbour.
        dropout: The rate in the hidden layers, and the share of the neighbours that are hidden.
        map_radius_m: The map counts as unknown beyond this distance.
        confidence: The power to which the kept modes' probabilities are raised. Below 1 it evens
            out an ensemble that is too sure. It has no part in training.
    """

    name: str = "pathfinder"
    ensemble_size: int = 1
    paths: int = 6
    speeds: int = 6
    refinement_steps: int = 3
    width: int = 96
    piece_width: int = 48
    neighbour_width: int = 32
    dropout: float = 0.0
    map_radius_m: float = 73.0
    confidence: float = 1.0

    def __post_init__(self) -> None:
        require_positive(self, "ensemble_size", "paths", "speeds", "refinement_steps")
        require_positive(self, "map_radius_m", "confidence")
        require_positive(self, "width", "piece_width", "neighbour_width")
        require_share(self, "dropout")

    @property
    def choice(self) -> ModeChoice:
        return dataclasses.replace(super().choice, confidence=self.confidence)

    @property
    def unread(self) -> tuple[str, ...]:
        return ("lanes", "reach")

    @property
    def sets_off_along_x(self) -> bool:
        return True

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        return ("*/decoder",)

    def check_features(self, features: FeatureSpec) -> None:
        raster = features.raster
        if raster and (raster.agents or not set(raster.layers) <= set(RASTER_LAYERS)):
            raise InputError(
                f"{self.name} tells the map's layers from their colours, and would take anything "
                "else for them. Set features.raster.agents=false, and keep features.raster.layers "
                f"to {', '.join(RASTER_LAYERS)}."
            )

    def build(self, features: FeatureSpec) -> "Pathfinder":
        return Pathfinder(self, features)

    def _build_for_forecasts(self, features: FeatureSpec) -> "Pathfinder":
        return Pathfinder(self, features, loops_over_members=self.ensemble_size > 1)


class Pathfinder(Layer):
    config: PathfinderConfig
    features: FeatureSpec
    loops_over_members: bool = False  # For forecasts alone: one member is compiled, and not each.

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool = False) -> Forecast:
        if raster := self.features.raster:
            chex.assert_shape(inputs.raster, (None, *raster.shape, 3))
        names = [f"member{number}" for number in range(1, self.config.ensemble_size + 1)]
        member = functools.partial(Member, self.config, self.features, **self._dtypes)
        if self.loops_over_members:
            each = [self.variables["params"][name] for name in names]
            stacked = jax.lax.map(
                lambda params: member(parent=None).apply({"params": params}, inputs, False),
                jax.tree.map(lambda *arrays: jnp.stack(arrays), *each),
            )
            members = tuple(jax.tree.map(itemgetter(row), stacked) for row in range(len(names)))
        else:
            members = tuple(member(name=name)(inputs, training) for name in names)
        return Forecast(
            jnp.concatenate([member.xy_m for member in members], axis=1),
            jnp.concatenate([nn.log_softmax(member.logits) for member in members], axis=1),
            members=members,
        )


class Member(Layer):
    config: PathfinderConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, inputs: Inputs, training: bool) -> Forecast:
        config, window = self.config, self.features.window
        drop = nn.Dropout(config.dropout, deterministic=not training)
        target, neighbours = _unmasked(inputs.target), None
        speed_mps = target.kinematics[:, -1, 0]
        if inputs.neighbours is not None:
            others = _unmasked(inputs.neighbours)
            dense = nn.Dense(config.neighbour_width, name="neighbours", **self._dtypes)
            neighbours = Neighbours.of(others, nn.relu(dense(_social_features(others, speed_mps))))
            neighbours = neighbours._replace(valid=drop(neighbours.valid.astype(jnp.float32)) > 0)
        motion, shape = _motion_features(target, window.rate_hz), (config.paths, config.width)
        queries = self.param("queries", nn.initializers.normal(0.5), shape, self.param_dtype)
        queries += FeedForward(config.width, name="target", **self._dtypes)(motion)[:, None]

        paths = Paths.fan(config.paths, speed_mps, window)
        paths = paths.bent(
            output_layer((BEND_TERMS,), "bend", param_dtype=self.param_dtype)(_normalised(queries))
        )
        forecasts = []  # Stored runs fix the names `look1` and `draft1`.
        for number in range(1, config.refinement_steps + 1):
            refine = Refinement(
                config,
                self.features,
                config.dropout if training else 0.0,
                name=f"look{number}",
                **self._dtypes,
            )
            queries = refine(queries, jax.lax.stop_gradient(paths), inputs.raster, neighbours)
            is_last = number == config.refinement_steps
            decoder = Decoder(
                config,
                self.features,
                name="decoder" if is_last else f"draft{number}",
                **self._dtypes,
            )
            paths, forecast = decoder(_normalised(queries), paths, speed_mps)
            forecasts.append(forecast)
        return forecasts[-1]._replace(intermediates=tuple(forecasts[:-1]))


class Refinement(Layer):
    """Adds to each path's query what lies along it, and what the other paths have found."""

    config: PathfinderConfig
    features: FeatureSpec
    dropout: float

    @nn.compact
    def __call__(
        self, queries: Array, paths: Paths, raster: Array | None, neighbours: Neighbours | None
    ) -> Float[Array, "batch paths width"]:
        config, width = self.config, self.config.width
        road = MapAlongPaths(
            self.features.raster,
            config.map_radius_m,
            config.piece_width,
            width,
            self.dropout,
            name="map",
            **self._dtypes,
        )
        queries += road(paths, raster)
        if neighbours is not None:
            traffic = NeighboursAlongPaths(
                config.neighbour_width, self.dropout, name="traffic", **self._dtypes
            )
            queries += traffic(_normalised(queries), paths, neighbours)
        narrow = -(-width // 2)
        own, keys, values = jnp.split(
            nn.Dense(3 * narrow, name="rivals", **self._dtypes)(_normalised(queries)), 3, -1
        )
        weights = nn.softmax(jnp.einsum("bpw,bqw->bpq", own, keys) / narrow**0.5)
        queries += nn.Dense(width, name="from_rivals", **self._dtypes)(weights @ values)
        return queries + FeedForward(width, self.dropout, name="feed_forward", **self._dtypes)(
            _normalised(queries)
        )


class Decoder(Layer):
    """Bends the paths, and drives each at its speeds."""

    config: PathfinderConfig
    features: FeatureSpec

    @nn.compact
    def __call__(self, queries: Array, paths: Paths, speed_mps: Array) -> tuple[Paths, Forecast]:
        window, speeds = self.features.window, self.config.speeds
        batch, count, _ = queries.shape
        paths = paths.bent(
            output_layer((BEND_TERMS,), "bend", param_dtype=self.param_dtype)(queries)
        )
        coefficients = output_layer((speeds, SPEED_TERMS), "speeds", param_dtype=self.param_dtype)(
            queries
        )
        # Profiles that began alike would be slow to part.
        coefficients += np.outer(np.linspace(-1.2, 1.2, speeds), np.arange(SPEED_TERMS) == 0)
        driven_m = distances_driven(coefficients, speed_mps, window)
        xy_m = paths.positions(driven_m.reshape(batch, count, speeds * window.future_steps))
        logits = output_layer((speeds,), "speed_logits", param_dtype=self.param_dtype)(queries)
        logits += output_layer((1,), "path_logit", use_bias=False, param_dtype=self.param_dtype)(
            queries
        )
        modes = (batch, count * speeds)
        return paths, Forecast(xy_m.reshape(*modes, window.future_steps, 2), logits.reshape(modes))


class FeedForward(Layer):
    width: int
    dropout: float = 0.0

    @nn.compact
    def __call__(self, features: Array) -> Array:
        hidden = nn.relu(nn.Dense(2 * self.width, name="hidden", **self._dtypes)(features))
        return nn.Dense(self.width, name="output", **self._dtypes)(
            nn.Dropout(self.dropout)(hidden, False)
        )


def _normalised(features: Array) -> Array:
    return features * jax.lax.rsqrt(jnp.square(features).mean(axis=-1, keepdims=True) + 1e-6)


def _unmasked(history: History) -> History:
    """Returns the history with 0 for all that its masks rule out."""
    return history._replace(
        xy_m=jnp.where(history.valid[..., None], history.xy_m, 0.0),
        heading_rad=jnp.where(history.valid, history.heading_rad, 0.0),
        kinematics=jnp.where(history.kinematics_valid, history.kinematics, 0.0),
    )


def _motion_features(target: History, rate_hz: float) -> Float[Array, "batch features"]:
    """Velocities go in less the present one, since small changes in them foretell the most."""
    moved = (target.valid[:, 1:] & target.valid[:, :-1])[..., None]
    speed_mps, rates = target.kinematics[:, -1:, :1], rate_features(target)
    changes_mps = displacements(target)[:, 1:] * rate_hz - speed_mps * np.array([1, 0], np.float32)
    parts = [
        jnp.where(moved, changes_mps, 0.0),
        5 * target.heading_rad,
        rates,
        jnp.tanh(3 * rates[..., 1:]),
        jnp.exp(-speed_mps / 1.5),
        target.valid,
        target.kinematics_valid,
    ]
    flat = [jax.lax.collapse(jnp.asarray(part), 1) for part in parts]
    return jnp.concatenate(flat, axis=-1).clip(-_FEATURE_LIMIT, _FEATURE_LIMIT)


def _social_features(
    others: History, target_mps: Float[Array, "batch"]
) -> Float[Array, "batch neighbours features"]:
    rates, heading_rad = rate_features(others), others.heading_rad[..., -1:]
    target_speed = jnp.broadcast_to(target_mps[:, None, None] / SPEED_SCALE_MPS, heading_rad.shape)
    parts = [
        jax.lax.collapse(rates[:, :, -_RECENT_STEPS:], 2),
        others.kinematics_valid[:, :, -1],
        others.xy_m[:, :, -1] / 20,
        jnp.cos(heading_rad),
        jnp.sin(heading_rad),
        target_speed,
        rates[:, :, -1, :1] - target_speed,
    ]
    return jnp.concatenate(parts, axis=-1).clip(-_FEATURE_LIMIT, _FEATURE_LIMIT)
