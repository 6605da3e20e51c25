"""Sets of trajectories, chosen from the futures of the training data."""

import dataclasses
import functools
import logging
import warnings
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError, require_non_negative, require_positive
from input_pipeline.loader import Futures
from mfjax.layers.dynamics import bicycle_paths

logger = logging.getLogger(__name__)

Paths = Float[np.ndarray, "paths steps 2"]
_ROWS_AT_ONCE = 256
_K_MEANS_ROUNDS = 30
# The accelerations to choose among: up to 4 m/s^2 each way, and closest near 0, where most are.
_LEVELS_MPS2 = (1.2 + 2.8 * abs(np.linspace(-1, 1, 51))) * np.linspace(-1, 1, 51)
_CONTROLS_MPS2 = np.stack(np.meshgrid(_LEVELS_MPS2, _LEVELS_MPS2), -1).reshape(-1, 2)
_LEAST_COVER_M = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnchorConfig:
    """Trajectories that are chosen from about 10,000 training futures, and stored with the run.

    Attributes:
        count: How many there are.
        method: `k_means` as in MultiPath, or `cover` as in CoverNet.
        cover_m: An anchor covers the paths that never stray further from it than this.
        dynamic: How many of them are pairs of accelerations, which are driven from each target's
            own speed. The rest are fixed, and chosen for the futures that those leave uncovered.
    """

    count: int = 16
    method: Literal["k_means", "cover"] = "k_means"
    cover_m: float = 4.0
    dynamic: int = 0

    def __post_init__(self) -> None:
        require_positive(self, "count", "cover_m")
        require_non_negative(self, "dynamic")
        if self.dynamic > (most := min(self.count, len(_CONTROLS_MPS2))):
            raise InputError(f"dynamic must be {most} at most, not {self.dynamic}.")

    @property
    def sizes(self) -> dict[str, int]:
        """How many rows each of the stored constants has."""
        sizes = {"controls_mps2": self.dynamic, "anchors_m": self.count - self.dynamic}
        return {name: size for name, size in sizes.items() if size}


def choose_set(
    futures: Futures, config: AnchorConfig, window: Window, seed: int
) -> dict[str, np.ndarray]:
    """Returns the dynamic part's `controls_mps2` and the fixed `anchors_m`, where there are any."""
    chosen, left_m = {}, futures.xy_m
    if config.dynamic:
        apart_m = np.asarray(_strays(futures, window))
        rows = cover_by_controls(apart_m, config.dynamic, config.cover_m)
        chosen["controls_mps2"] = _CONTROLS_MPS2[rows].astype(np.float32)
        is_left = apart_m[rows].min(axis=0) > config.cover_m
        logger.info(f"{len(rows)} controls cover {1 - is_left.mean():.1%} of the futures.")
        left_m = left_m[is_left] if is_left.any() else left_m
    if fixed := config.count - config.dynamic:
        rest = dataclasses.replace(config, count=fixed, dynamic=0)
        chosen["anchors_m"] = choose_anchors(left_m, rest, seed)
    return chosen


@functools.partial(jax.jit, static_argnums=1)
def _strays(futures: Futures, window: Window) -> Float[jax.Array, "controls futures"]:
    """Returns how far each control's path strays from each future, from that future's speed."""

    def of_one(control_mps2: jax.Array) -> jax.Array:
        paths_m = bicycle_paths(jnp.asarray(futures.speed_mps), control_mps2[None], window)[:, 0]
        return jnp.linalg.norm(paths_m - futures.xy_m, axis=-1).max(axis=-1)

    return jax.lax.map(of_one, _CONTROLS_MPS2)


def cover_by_controls(
    apart_m: Float[np.ndarray, "controls futures"], count: int, cover_m: float
) -> list[int]:
    """Each time takes the control that covers most of those left. If none can, covers closer."""
    chosen: list[int] = []
    while len(chosen) < count and cover_m > _LEAST_COVER_M:
        covers = apart_m <= cover_m
        is_left = ~covers[chosen].any(axis=0)
        gains = covers[:, is_left].sum(axis=1)
        while len(chosen) < count and gains.any():
            chosen.append(best := int(gains.argmax()))
            gains -= covers[:, is_left & covers[best]].sum(axis=1)
            is_left &= ~covers[best]
        cover_m /= 2
    nearest = np.argsort(apart_m.min(axis=1), kind="stable")  # For a sample of very few futures.
    return chosen + nearest[~np.isin(nearest, chosen)][: count - len(chosen)].tolist()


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
