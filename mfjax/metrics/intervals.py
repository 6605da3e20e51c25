"""How much a mean owes to the choice of scenes. Targets in one scene are far from independent."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from mfjax.forecast import SceneForecast
from mfjax.metrics.summary import METRICS, tally

_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A mean, and its 95% interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class SceneTotals:
    """Each metric's sum and count of targets, scene by scene."""

    totals: dict[str, Float[np.ndarray, "scenes 2"]]

    @classmethod
    def of(cls, forecasts: Iterable[SceneForecast]) -> Self:
        tallies = [tally([forecast]) for forecast in forecasts]
        totals = {
            name: np.array([(sums.get(name, 0), sums.get(f"{name}/count", 0)) for sums in tallies])
            for name in METRICS
        }
        return cls({name: total for name, total in totals.items() if total[:, 1].any()})

    def mean(self, metric: str) -> Estimate:
        return _estimate(self._means(metric))

    def change_from(self, other: Self, metric: str) -> Estimate:
        """Returns this model's mean over the other's, less 1. Both see the same resamples."""
        return _estimate(self._means(metric) / other._means(metric) - 1)

    def _means(self, metric: str) -> Float[np.ndarray, "1+resamples"]:
        """The first is the plain mean. The others draw the scenes with replacement."""
        totals, rng = self.totals[metric], np.random.default_rng(0)
        draws = (rng.integers(len(totals), size=len(totals)) for _ in range(_RESAMPLES))
        sums, counts = np.array([totals.sum(axis=0), *(totals[d].sum(axis=0) for d in draws)]).T
        return sums / np.where(counts, counts, np.nan)


def _estimate(means: np.ndarray) -> Estimate:
    return Estimate(float(means[0]), *np.nanpercentile(means[1:], [2.5, 97.5]).tolist())
