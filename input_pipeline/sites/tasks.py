"""Tasks at sites: the support is what had elapsed there, and the queries are others, later."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Example
from input_pipeline.features.examples import examples_of
from input_pipeline.scene import Scene
from input_pipeline.sites.replay import follows, recording_of
from input_pipeline.store.reader import Selection
from input_pipeline.tasks import DOMAIN_TAG, Drawn, TrainingTasks

_SITES_TRIED, _CUTS_TRIED = 100, 20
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
    """Every site that is long enough to cut is drawn about equally often.

    Its `tasks` have a domain's shapes.
    """

    by_class: bool = False

    def draw(self, step: int) -> list[Drawn]:
        return [self._task(np.random.default_rng([self.seed, step, row])) for row in self.own_rows]

    def _task(self, rng: np.random.Generator) -> Drawn:
        size, future_s = self.tasks.size, self.spec.window.future_s
        for number in rng.integers(len(self._places), size=_SITES_TRIED).repeat(_CUTS_TRIED):
            site = self._site(int(number))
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
        scenes, found = self.scenes, dict[tuple[str, str], list[int]]()
        listed: Iterable[Any] = scenes.entries.values() if isinstance(scenes, Selection) else scenes
        for place, each in enumerate(listed):
            if isinstance(scenes, Selection) or len(each.targets):
                site = each.tags.get(DOMAIN_TAG, ""), recording_of(each.tags) or each.id
                found.setdefault(site, []).append(place)
        return list(found.values())

    @functools.cached_property
    def _site(self) -> "functools._lru_cache_wrapper[_Site]":
        return functools.lru_cache(_SITES_HELD)(lambda number: self._read(self._places[number]))

    def _read(self, places: Sequence[int]) -> _Site:
        scenes, window = self.scenes, self.spec.window
        expected_hz = (
            [scenes.store.benchmark.window.rate_hz] if isinstance(scenes, Selection) else []
        )
        parts = [scenes[place] for place in places]
        _check_clock(parts)
        examples = [x for part in parts for x in examples_of(part, window, expected_hz)]
        ids = [x.scene.tracks.ids[x.agent] for x in examples]
        return _Site(
            examples,
            np.array([x.scene.time_s[x.frame] for x in examples]),
            np.unique(ids, return_inverse=True)[1],
            np.array([x.scene.tracks.classes[x.agent] for x in examples]),
        )


def _check_clock(parts: list[Scene]) -> None:
    """Parts that each start their own clock would give support from the queries' future."""
    in_turn = sorted(parts, key=lambda part: part.time_s[part.targets[:, 1].min()])
    for earlier, later in itertools.pairwise(in_turn):
        if not follows(later, earlier):
            raise InputError(
                f"Scenes {earlier.id} and {later.id} are parts of one site, but their targets "
                "overlap in time, so it is unclear which came first. Put the parts on one clock, "
                "or give each its own tag `recording`."
            )
