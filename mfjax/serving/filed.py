"""Forecasts read from a file, and matching them to the targets of a split."""

import dataclasses
import logging
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from input_pipeline.errors import InputError
from input_pipeline.scene import Scene
from input_pipeline.store.reader import Selection
from mfjax.forecast import SceneForecast

logger = logging.getLogger(__name__)

# Far beyond any map, yet small enough that no metric overflows.
MAX_COORDINATE_M = 1e9


class Modes(NamedTuple):
    """One target's modes, most preferred first."""

    xy_m: Float[np.ndarray, "modes steps 2"]
    probabilities: Float[np.ndarray, "modes"] | None


@dataclasses.dataclass(frozen=True)
class FiledForecasts:
    """A file's contents.

    Attributes:
        key_of: Gives the key in `targets` of a scene's (agent, frame).
    """

    path: Path
    targets: Mapping[Hashable, Modes]
    key_of: Callable[[Scene, int, int], Hashable]

    def match(self, scenes: Selection) -> Iterator[SceneForecast]:
        """Yields each scene's forecasts. A file that lacks a target is an error, not a score."""
        rate_hz = scenes.store.benchmark.window.rate_hz
        has_probabilities = all(
            _are_weights(modes.probabilities) for modes in self.targets.values()
        )
        missing = []
        for scene in scenes:
            found = []
            for agent, frame in scene.targets.tolist():
                if modes := self.targets.get(self.key_of(scene, agent, frame)):
                    found.append(modes)
                else:
                    missing.append(
                        f"scene {scene.id}, frame {frame}, track {scene.tracks.ids[agent]}"
                    )
            if not missing:
                yield _stack(scene, rate_hz, found, has_probabilities)
        if missing:
            raise InputError(
                f"{self.path}: it lacks {len(missing):,} of the {scenes.num_examples:,} targets of "
                f"{scenes.split}; the first missing is {missing[0]}. Forecast every target, name "
                "the split that the file is for, or score part of it with --where."
            )
        counts = {len(modes.xy_m) for modes in self.targets.values()}
        if len(counts) > 1:
            logger.warning(
                f"{self.path}: its targets have from {min(counts)} to {max(counts)} modes. "
                "If they should all have the same, the file is incomplete."
            )
        if extra := len(self.targets) - scenes.num_examples:
            logger.warning(f"{self.path}: {extra:,} forecasts for other targets were not scored.")


def _are_weights(scores: np.ndarray | None) -> bool:
    """The challenge reads only the scores' order, so a valid file may hold logits."""
    return scores is not None and scores.min() >= 0 and scores.max() > 0


def _stack(
    scene: Scene, rate_hz: float, targets: Sequence[Modes], has_probabilities: bool
) -> SceneForecast:
    shape = (len(targets), max(len(target.xy_m) for target in targets))
    xy_m = np.zeros((*shape, *targets[0].xy_m.shape[1:]))
    modes, probabilities = np.full(shape, -1), np.zeros(shape)
    for row, target in enumerate(targets):
        count = len(target.xy_m)
        xy_m[row, :count], modes[row, :count] = target.xy_m, range(count)
        if has_probabilities:
            probabilities[row, :count] = target.probabilities
    return SceneForecast(
        scene=scene,
        rate_hz=rate_hz,
        xy_m=xy_m,
        modes=modes,
        probabilities=probabilities if has_probabilities else None,
    )
