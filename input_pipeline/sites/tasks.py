"""Tasks at sites: the support is what had elapsed there, and the queries are others, later."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Example
from input_pipeline.features.examples import examples_of
from input_pipeline.sites.replay import recording_of
from input_pipeline.store.reader import Selection
from input_pipeline.tasks import Drawn, TrainingTasks

_TRIES = 200
_SITES_HELD = 8


def split_in_time(
    time_s: Float[np.ndarray, "examples"],
    tracks: Int[np.ndarray, "examples"],
    future_s: float,
    size: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Cuts at a random present, and returns the rows of up to `size` supports and queries."""
    cut_s = rng.choice(time_s)
    support = rng.permutation(np.flatnonzero(time_s + future_s <= cut_s + 1e-6))[:size]
    later = np.flatnonzero((time_s >= cut_s) & ~np.isin(tracks, tracks[support]))
    return support, rng.permutation(later)[:size]


class _Site(NamedTuple):
    examples: list[Example]
    time_s: np.ndarray
    tracks: np.ndarray
    classes: np.ndarray


@dataclasses.dataclass(frozen=True)
class SiteTasks(TrainingTasks):
    """Every site is drawn equally often. Its `tasks` have a domain's shapes."""

    by_class: bool = False

    def draw(self, step: int) -> list[Drawn]:
        return [self._task(np.random.default_rng([self.seed, step, row])) for row in self.own_rows]

    def _task(self, rng: np.random.Generator) -> Drawn:
        size, future_s = self.tasks.size, self.spec.window.future_s
        for _ in range(_TRIES):
            site = self._site(int(rng.integers(len(self._places))))
            kind = rng.choice(np.unique(site.classes))
            rows = np.flatnonzero((site.classes == kind) | (not self.by_class))
            support, queries = split_in_time(
                site.time_s[rows], site.tracks[rows], future_s, size, rng
            )
            if len(support) and len(queries):
                chosen = rows[support], np.resize(rows[queries], size)
                return [site.examples[n] for n in chosen[0]], [site.examples[n] for n in chosen[1]]
        raise InputError(
            f"No site has a road user who comes {future_s:g} s after another. Give longer "
            "recordings, whose parts share the tag `recording` and one clock."
        )

    @functools.cached_property
    def _places(self) -> list[list[int]]:
        scenes, found = self.scenes, dict[str, list[int]]()
        listed: Iterable[Any] = scenes.entries.values() if isinstance(scenes, Selection) else scenes
        for place, each in enumerate(listed):
            found.setdefault(recording_of(each.tags) or each.id, []).append(place)
        return list(found.values())

    @functools.cached_property
    def _site(self) -> "functools._lru_cache_wrapper[_Site]":
        return functools.lru_cache(_SITES_HELD)(lambda number: self._read(self._places[number]))

    def _read(self, places: Sequence[int]) -> _Site:
        scenes, window = self.scenes, self.spec.window
        expected_hz = (
            [scenes.store.benchmark.window.rate_hz] if isinstance(scenes, Selection) else []
        )
        examples = [x for place in places for x in examples_of(scenes[place], window, expected_hz)]
        ids = [x.scene.tracks.ids[x.agent] for x in examples]
        return _Site(
            examples,
            np.array([x.scene.time_s[x.frame] for x in examples]),
            np.unique(ids, return_inverse=True)[1],
            np.array([x.scene.tracks.classes[x.agent] for x in examples]),
        )
