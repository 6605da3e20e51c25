"""How much a mean owes to the choice of scenes. Targets in one scene are far from independent.

An interval is the middle 95% of 2,000 seeded resamples of whole scenes, and a change between two
models is taken on the same resamples. Past 1,000 scenes, they are dealt into 1,000 pools, and the
pools are resampled. A report gives no interval for fewer than 5 scenes, or for Waymo's metrics and
Shifts' retention metrics, which are not plain means.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, UInt8
from numpy.typing import ArrayLike

from mfjax.data.forecast import SceneForecast
from mfjax.metrics.summary import METRICS, tally

_RESAMPLES = 2000
_MAX_POOLS = 1000


class Estimate(NamedTuple):
    """A mean, and its 95% interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class SceneTotals:
    """Each metric's sum and count of targets, scene by scene. A curve has them at each point."""

    totals: dict[str, Float[np.ndarray, "scenes *points 2"]]

    @classmethod
    def of(cls, forecasts: Iterable[SceneForecast]) -> Self:
        tallies = [tally([forecast]) for forecast in forecasts]
        totals = {
            name: np.array([(sums.get(name, 0), sums.get(f"{name}/count", 0)) for sums in tallies])
            for name in METRICS
        }
        return cls({name: total for name, total in totals.items() if total[:, 1].any()})

    def mean(self, metric: str) -> Estimate:
        return Estimate(*_with_interval(self._means(metric)).tolist())

    def curve(self, metric: str) -> Float[np.ndarray, "3 points"]:
        """Returns the means, lows and highs, which are NaN at a point that nothing counts in."""
        return np.stack([_with_interval(means) for means in self._means(metric).T], axis=1)

    def change_from(self, other: Self, metric: str) -> Estimate:
        """Returns this model's mean over the other's, less 1. Both see the same resamples."""
        ratios = _quotient(self._means(metric), other._means(metric))
        return Estimate(*_with_interval(ratios - 1).tolist())

    def counts(self, metric: str) -> Float[np.ndarray, "*points"]:
        return self.totals[metric][..., 1].sum(axis=0)

    def scenes(self, metric: str) -> np.ndarray:
        """Returns how many scenes, or pools of them, have a say in the metric at each point."""
        return np.count_nonzero(self.totals[metric][..., 1], axis=0)

    def _means(self, metric: str) -> Float[np.ndarray, "1+resamples *points"]:
        """The first is the plain mean. The others draw the scenes with replacement."""
        totals = self.totals[metric].astype(float)
        parts = np.array_split(_times_drawn(len(totals)), 20)  # Each is turned into floats.
        drawn = np.concatenate([np.tensordot(part, totals, axes=1) for part in parts])
        return _quotient(drawn[..., 0], drawn[..., 1])


class PooledTotals(SceneTotals):
    """Totals that are added a scene at a time, in memory that does not grow with the scenes.

    Past a thousand, scenes are dealt into that many pools. Pools are as independent as their
    scenes, so drawing them gives the same intervals.
    """

    def __init__(self, scenes: int):
        super().__init__({})
        self._pools = min(scenes, _MAX_POOLS)

    def add(self, scene: int, metric: str, sums: ArrayLike, counts: ArrayLike) -> None:
        if metric not in self.totals:
            self.totals[metric] = np.zeros((self._pools, *np.shape(sums), 2))
        pool = self.totals[metric][scene % self._pools]
        pool[..., 0] += sums
        pool[..., 1] += counts


@functools.lru_cache(maxsize=1)
def _times_drawn(scenes: int) -> UInt8[np.ndarray, "1+resamples scenes"]:
    times, rng = np.ones((1 + _RESAMPLES, scenes), np.uint8), np.random.default_rng(0)
    for resample in times[1:]:
        resample[:] = np.bincount(rng.integers(scenes, size=scenes), minlength=scenes)
    return times


def _quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below, below, np.nan)


def _with_interval(means: Float[np.ndarray, "1+resamples"]) -> Float[np.ndarray, "3"]:
    if np.isnan(means[0]):
        return np.full(3, np.nan)
    return np.array([means[0], *np.nanpercentile(means[1:], [2.5, 97.5])])
