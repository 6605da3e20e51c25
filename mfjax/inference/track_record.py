"""Checks a site's forecasts against what then happened, to size its regions and to catch harm."""

import collections
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from input_pipeline.geometry import as_complex, as_pairs
from input_pipeline.scene import Scene
from input_pipeline.sites.sightings import FUTURE_S, ROUNDING_S, TICK_S, positions_at
from mfjax.data.calibration import KINDS, Calibration
from mfjax.data.forecast import SceneForecast
from mfjax.data.mixture import Mixture
from mfjax.data.region import LEVEL

_EVERY_S = 1.0  # Forecasts that are closer together than this would tell little more.
_RATE, _FULL_SAY = 0.02, 10  # The step for each outcome, of up to so many at a time.
_FIRST_RATE, _SETTLING = 0.1, 100  # More at first. It is halved after so many outcomes.
_LOG_SCALES = (-1.0, 2.5)
_TOLERATED_SHARE = 0.005
_CREDIT_M = 2.0  # The benefit of the doubt at the start. It fades as the totals do.
_KEPT_SHARE = 0.5 ** (1 / 300)  # Of the totals, at each check: they halve in five minutes.
_MODES_SCORED = 5


class _Issued(NamedTuple):
    time_s: float
    ids: list[str]
    kinds: Int[np.ndarray, "targets"]
    paths_m: np.ndarray  # Complex: the frozen and the adapted, then targets, modes and ticks.
    mixture: Mixture
    limits: Float[np.ndarray, "targets ticks"]
    true_m: np.ndarray  # Complex, and NaN until it is seen.


class TrackRecord:
    """It waits for the whole of a forecast's future, and so learns a horizon late.

    Attributes:
        log_scales: What each kind's conformal limits are scaled by. A miss raises it, and a hit
            lowers it, in the ratio that settles at the level (Angelopoulos et al. 2023).
        totals_m: Recent sums of the frozen and of the adapted model's minADE, for each class.
    """

    def __init__(self, calibration: Calibration | None):
        self.log_scales, self.totals_m = np.zeros(len(KINDS)), np.zeros((2, len(KINDS) // 2))
        self.totals_m[0] = _CREDIT_M
        self._waiting: collections.deque[_Issued] = collections.deque()
        self._limits = np.full((len(KINDS), len(FUTURE_S)), np.inf)
        if calibration:
            self._limits = calibration.limits(LEVEL, FUTURE_S)
        self._watched_s, self._outcomes = -np.inf, np.zeros(len(KINDS))

    def is_trusted(self, kinds: Int[np.ndarray, "targets"]) -> Bool[np.ndarray, "targets"]:
        """False while adapting has done harm to a kind's class, moving or still."""
        frozen_m, adapted_m = self.totals_m
        return (adapted_m <= (1 + _TOLERATED_SHARE) * frozen_m)[kinds // 2]

    def is_due(self, time_s: float) -> bool:
        return not self._waiting or time_s > self._waiting[-1].time_s + _EVERY_S - ROUNDING_S

    def note(
        self, frozen: SceneForecast, adapted: SceneForecast, rows: np.ndarray, kinds: np.ndarray
    ) -> None:
        """Keeps some targets' forecasts from one present. They have a step at each tick."""
        every, is_trusted = round(TICK_S * frozen.rate_hz), self.is_trusted(kinds)
        own, (agents, frames) = np.s_[rows, :, every - 1 :: every], frozen.scene.targets[rows].T

        def given(part: str, places: Any) -> np.ndarray:
            before, after = (vars(each)[part][places] for each in (frozen, adapted))
            return np.where(is_trusted, after.T, before.T).T

        parts = given("xy_m", own), frozen.modes[rows] >= 0, given("probabilities", rows)
        issued = _Issued(
            time_s=frozen.scene.time_s[frames[0]],
            ids=[frozen.scene.tracks.ids[agent] for agent in agents.tolist()],
            kinds=kinds,
            paths_m=np.stack([as_complex(each.xy_m[own]) for each in (frozen, adapted)]),
            mixture=Mixture.of(*parts, given("covariance_m2", own)),
            limits=self._limits[kinds] * np.exp(self.log_scales[kinds, None]),
            true_m=np.full((len(rows), len(FUTURE_S)), np.nan, complex),
        )
        self._waiting.append(issued)

    def watch(self, scene: Scene, until_s: float, is_last_look: bool = False) -> None:
        """Reads the frames up to `until_s`, about once a second, and settles what has elapsed."""
        if not (is_last_look or until_s > self._watched_s + _EVERY_S - ROUNDING_S):
            return
        frames = int(scene.time_s.searchsorted(until_s + ROUNDING_S))
        since_s, self._watched_s = self._watched_s, scene.time_s[max(frames - 1, 0)]
        places = {id: place for place, id in enumerate(scene.tracks.ids)}
        for issued in self._waiting if frames and places else ():
            times_s = issued.time_s + FUTURE_S
            first, last = times_s.searchsorted(np.array([since_s, self._watched_s]) + ROUNDING_S)
            agents = np.array([[places.get(id, -1)] for id in issued.ids])
            seen_m = positions_at(scene, agents, times_s[first:last])
            issued.true_m[:, first:last] = np.where(agents < 0, np.nan, seen_m)
        elapsed_s = self._watched_s - FUTURE_S[-1] + ROUNDING_S
        while self._waiting and self._waiting[0].time_s < elapsed_s:
            self._settle(self._waiting.popleft())

    def _settle(self, issued: _Issued) -> None:
        is_known = ~np.isnan(issued.true_m)
        true_m = np.where(is_known, issued.true_m, issued.paths_m[0, :, 0])
        off_m = abs(issued.paths_m[:, :, :_MODES_SCORED] - true_m[:, None]) * is_known[:, None]
        self.totals_m *= _KEPT_SHARE
        np.add.at(self.totals_m.T, issued.kinds // 2, off_m.mean(axis=-1).min(axis=-1).T)

        is_known &= np.isfinite(issued.limits)
        is_miss = issued.mixture.scores(as_pairs(true_m)) > issued.limits
        excess = ((is_miss - (1 - LEVEL)) * is_known).mean(axis=1)
        counts, sums = (np.bincount(issued.kinds, each, len(KINDS)) for each in (None, excess))
        self._outcomes += counts
        steps = (
            (_RATE + _FIRST_RATE / (1 + self._outcomes / _SETTLING))
            * sums
            / np.maximum(counts / _FULL_SAY, 1)
        )
        self.log_scales = (self.log_scales + steps).clip(*_LOG_SCALES)
