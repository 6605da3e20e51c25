"""Split conformal calibration: the quantiles of held-out scores, by kind of target and by time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from input_pipeline.scene import IS_MOTORISED, AgentClass, Scene
from input_pipeline.target_groups import stands_still

_CLASSES = ("vehicles", "pedestrians", "cyclists", "unknown")
KINDS = (
    *(f"{motion}_{name}" for name in _CLASSES for motion in ("moving", "still")),
    *("newcomers_with_heading", "newcomers_without_heading"),
)
FIRST_NEW = KINDS.index("newcomers_with_heading")
NEW_S = 0.45  # Whoever was first seen less long ago has a velocity that is hardly known.
LEVELS = np.array([*np.arange(1, 100) / 100, 0.975, 0.995, 0.998, 0.999, 0.9995, 0.9999])
LEVELS.sort()
MIN_TRACKS = 20  # The windows of one track overlap, so tracks are counted and not targets.
FULL_SAY = 500  # A source weighs as many scores as it has, up to this.

_SCORE_STEP = 1e-3
_ROUNDING = 1e-9


def kinds_of(scene: Scene) -> Int[np.ndarray, "targets"]:
    """Returns each target's place in `KINDS`. It reads nothing after the target's present."""
    agents, frames = scene.targets.T
    classes = scene.tracks.classes[agents]
    members = [
        IS_MOTORISED[classes] & (classes != AgentClass.UNKNOWN),
        classes == AgentClass.PEDESTRIAN,
        classes == AgentClass.BICYCLE,
    ]
    kinds = 2 * np.select(members, [0, 1, 2], 3) + stands_still(scene)
    first_s = scene.time_s[scene.tracks.valid.argmax(axis=1)[agents]]
    is_known = scene.tracks.heading_known
    new_kinds = FIRST_NEW + (0 if is_known is None else ~is_known[agents, frames])
    return np.where(scene.time_s[frames] - first_s < NEW_S, new_kinds, kinds)


class HeldOut(NamedTuple):
    """The scores of one source's targets, which are NaN where the truth is not recorded.

    Attributes:
        tracks: A number that the targets of one road user share, in every source.
    """

    scores: Float[np.ndarray, "targets times"]
    kinds: Int[np.ndarray, "targets"]
    tracks: Int[np.ndarray, "targets"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """The score that each share of a model's held-out positions stayed within.

    Attributes:
        times_s: How far ahead each was taken.
        quantiles: Infinite where there were too few scores to tell.
        tracks: How many road users of each kind it rests on.
        scenes: The `targets_digest` of each scene that it rests on.
        scales: What watching a site has scaled each kind's limits by, at each present's time.
    """

    times_s: Float[np.ndarray, "times"] = dataclasses.field(repr=False)
    levels: Float[np.ndarray, "levels"] = dataclasses.field(repr=False)
    quantiles: Float[np.ndarray, "kinds times levels"] = dataclasses.field(repr=False)
    tracks: Mapping[str, int]
    scenes: frozenset[str] = dataclasses.field(default=frozenset(), repr=False)
    scales: Mapping[float, np.ndarray] | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def fit(cls, sources: Sequence[HeldOut], times_s: Float[np.ndarray, "times"]) -> Self:
        """A kind with too few tracks takes the scores of all that move as it does, else of all."""
        scores, kinds, tracks = (np.concatenate(part) for part in zip(*sources, strict=True))
        origins = np.repeat(np.arange(len(sources)), [len(source.kinds) for source in sources])

        def table(is_member: np.ndarray, wider: np.ndarray | None = None) -> np.ndarray:
            rows = np.full((len(times_s), len(LEVELS)), np.inf) if wider is None else wider.copy()
            for row, column in zip(rows, scores.T, strict=True):
                known = is_member & ~np.isnan(column)
                if len(np.unique(tracks[known])) >= (1 if wider is None else MIN_TRACKS):
                    own = conformal_quantiles(column[known], _weights(origins[known]), LEVELS)
                    # Levels that are too high for so few scores go to the wider pool too.
                    row[:] = np.where(np.isinf(own), np.maximum(row, column[known].max()), own)
            return rows

        is_pooled = (kinds < FIRST_NEW) | (kinds >= FIRST_NEW).all()
        everyone = table(is_pooled)
        by_motion = [table(is_pooled & (kinds % 2 == is_still), everyone) for is_still in (0, 1)]
        pools = [*by_motion * len(_CLASSES), *[table(kinds >= FIRST_NEW, everyone)] * 2]
        quantiles = np.array([table(kinds == k, pool) for k, pool in enumerate(pools)])
        is_scored = ~np.isnan(scores).all(axis=1)
        counts = [len(np.unique(tracks[is_scored & (kinds == k)])) for k in range(len(KINDS))]
        return cls(
            times_s=times_s,
            levels=LEVELS,
            # Rounded up, so that scores which tie with a quantile, such as 0, are inside.
            quantiles=(np.ceil(quantiles / _SCORE_STEP + 0.5) * _SCORE_STEP).round(6),
            tracks=dict(zip(KINDS, counts, strict=True)),
        )

    def no_tighter_than(self, earlier: "Calibration") -> Self:
        """Where a kind has too few tracks, other kinds' scores must not shrink its regions."""
        if not np.array_equal(self.times_s.round(6), earlier.times_s.round(6)):
            return self
        is_rare = np.array([self.tracks[kind] < MIN_TRACKS for kind in KINDS])[:, None, None]
        floor = np.where(is_rare & np.isfinite(earlier.quantiles), earlier.quantiles, 0)
        return dataclasses.replace(self, quantiles=np.maximum(self.quantiles, floor))

    def limits(
        self, level: float, times_s: Float[np.ndarray, "steps"]
    ) -> Float[np.ndarray, "kinds steps"]:
        """Returns the scores that bound regions. A level between two is taken as the higher.

        Times are interpolated. Earlier ones take the first, and later ones have no bound.
        """
        place = np.searchsorted(self.levels, round(float(level), 6) - _ROUNDING)
        if place == len(self.levels):
            return np.full((len(KINDS), len(times_s)), np.inf)
        own_s, times_s = self.times_s.round(6), times_s.round(6)
        rows = self.quantiles[..., place]
        is_open = [np.interp(times_s, own_s, np.isinf(row), right=1) > 0 for row in rows]
        limits = [np.interp(times_s, own_s, np.where(np.isinf(row), 0, row)) for row in rows]
        return np.where(is_open, np.inf, limits)

    def limits_in(
        self, scene: Scene, level: float, times_s: Float[np.ndarray, "steps"]
    ) -> Float[np.ndarray, "targets steps"]:
        limits = self.limits(level, times_s)[kinds := kinds_of(scene)]
        if self.scales:
            presents = zip(scene.time_s[scene.targets[:, 1]].tolist(), kinds, strict=True)
            limits *= np.array([self.scales[now_s][kind] for now_s, kind in presents])[:, None]
        return limits

    def reach_s(self, level: float) -> float:
        """Returns how far ahead all regions of a level are bounded."""
        is_bounded = np.isfinite(self.limits(level, self.times_s)).all(axis=0)
        return float(self.times_s[np.logical_and.accumulate(is_bounded)].max(initial=0))


def conformal_quantiles(
    scores: Float[np.ndarray, "scores"],
    weights: Float[np.ndarray, "scores"],
    levels: Float[np.ndarray, "levels"],
) -> Float[np.ndarray, "levels"]:
    """Returns the quantiles of the scores and of one more, still to come, that may be infinite.

    With equal weights that is the ceil((n + 1) level)-th smallest of n.
    """
    order = np.argsort(scores)
    weights = weights[order] / np.average(weights, weights=weights)  # The next one's is then 1.
    places = np.searchsorted(weights.cumsum(), levels * (weights.sum() + 1) * (1 - _ROUNDING))
    return np.append(scores[order], np.inf)[places]


def _weights(origins: Int[np.ndarray, "scores"]) -> Float[np.ndarray, "scores"]:
    """Large sources have an equal say, and one with a handful of scores gets no more for each."""
    return np.minimum(FULL_SAY / np.bincount(origins)[origins], 1.0)
