"""Fixed sets of trajectories, chosen from the futures of the training data."""

import dataclasses
import logging
import warnings
from typing import Literal

import numpy as np
import scipy
from jaxtyping import Bool, Float

from input_pipeline.errors import require_positive

logger = logging.getLogger(__name__)

Paths = Float[np.ndarray, "paths steps 2"]
_ROWS_AT_ONCE = 256
_K_MEANS_ROUNDS = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnchorConfig:
    """Fixed trajectories, chosen from about 10,000 training futures and stored with the run.

    Attributes:
        count: How many there are.
        method: `k_means` as in MultiPath, or `cover` as in CoverNet.
        cover_m: An anchor covers the paths that never stray further from it than this.
    """

    count: int = 16
    method: Literal["k_means", "cover"] = "k_means"
    cover_m: float = 4.0

    def __post_init__(self) -> None:
        require_positive(self, "count", "cover_m")


def choose_anchors(futures_m: Paths, config: AnchorConfig, seed: int) -> Paths:
    distinct_m = np.unique(futures_m, axis=0)
    if len(distinct_m) <= config.count:
        if len(distinct_m) < config.count:
            logger.warning(f"{len(distinct_m)} futures must fill {config.count} anchors.")
        return distinct_m[np.arange(config.count) % len(distinct_m)]
    if config.method == "cover":
        return futures_m[greedy_cover(futures_m, config.count, config.cover_m)]
    points = futures_m.reshape(len(futures_m), -1).astype(np.float64)
    with warnings.catch_warnings(action="ignore"):  # An emptied cluster just keeps its centre.
        centres, _ = scipy.cluster.vq.kmeans2(
            points, config.count, _K_MEANS_ROUNDS, minit="++", seed=seed
        )
    return centres.reshape(-1, *futures_m.shape[1:]).astype(futures_m.dtype)


def greedy_cover(paths_m: Paths, count: int, cover_m: float) -> list[int]:
    """Each time takes the path that covers most of those left, or the furthest if none are."""
    covers = _covers(paths_m, cover_m)
    gains, is_left = covers.sum(axis=1), np.ones(len(paths_m), bool)
    apart_m, chosen = np.full(len(paths_m), np.inf), []
    for _ in range(count):
        chosen.append(best := int((gains if is_left.any() else apart_m).argmax()))
        gains -= covers[is_left & covers[best]].sum(axis=0)
        is_left &= ~covers[best]
        apart_m = np.minimum(apart_m, np.linalg.norm(paths_m - paths_m[best], axis=-1).max(axis=-1))
    logger.info(f"{count} anchors cover {1 - is_left.mean():.1%} of the futures to {cover_m:g} m.")
    return chosen


def _covers(paths_m: Paths, cover_m: float) -> Bool[np.ndarray, "paths paths"]:
    covers = np.ones((len(paths_m), len(paths_m)), bool)
    for start in range(0, len(paths_m), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        for points_m in paths_m.swapaxes(0, 1):
            apart_m2 = scipy.spatial.distance.cdist(points_m[rows], points_m, "sqeuclidean")
            covers[rows] &= apart_m2 <= cover_m**2
    return covers
