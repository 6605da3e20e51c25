"""Endless shuffled streams, whose every example is a pure function of the seed and its place."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from input_pipeline.features.observation import Example
from input_pipeline.store.reader import Selection

# Each epoch shuffles the scenes, then the examples within each run of this many scenes. A scene
# is thus decoded once an epoch, and only this many need be in memory.
SCENES_MIXED = 128
_FEW_TARGETS, _MAX_STATES_KEPT, _SCENES_SIZED = 4, 12_000_000, 16
_MIX_PERIOD = 1000


class _Epoch(NamedTuple):
    scenes: np.ndarray  # Places in the selection, shuffled.
    group_starts: np.ndarray  # How many examples come before each group of scenes.


class ShuffledExamples:
    """One selection's examples, epoch after epoch. Half of them, at random, are mirrored."""

    def __init__(self, scenes: Selection, seed: int):
        self._scenes, self._seed, self._epoch_size = scenes, seed, scenes.num_examples
        kept = None if _is_worth_keeping(scenes) else SCENES_MIXED
        self._scene = functools.lru_cache(kept)(scenes.__getitem__)
        self._epoch = functools.lru_cache(1)(self._shuffle_scenes)
        self._group = functools.lru_cache(1)(self._shuffle_group)

    def __getitem__(self, position: int) -> Example:
        epoch, position = divmod(position, self._epoch_size)
        group_starts = self._epoch(epoch).group_starts
        group = int(group_starts.searchsorted(position, "right")) - 1
        place, target, mirrored = self._group(epoch, group)[position - group_starts[group]].tolist()
        scene = self._scene(place)
        agent, frame = scene.targets[target].tolist()
        return Example(scene, agent, frame, bool(mirrored))

    def _shuffle_scenes(self, epoch: int) -> _Epoch:
        scenes = np.random.default_rng([self._seed, epoch, 0]).permutation(len(self._scenes))
        counts = self._scenes.examples_per_scene[scenes]
        return _Epoch(scenes, (counts.cumsum() - counts)[self._group_bounds()[:-1]])

    def _shuffle_group(self, epoch: int, group: int) -> np.ndarray:
        """Returns rows of (scene's place, target's place, whether mirrored)."""
        start, end = self._group_bounds()[group : group + 2]
        scenes = self._epoch(epoch).scenes[start:end]
        counts = self._scenes.examples_per_scene[scenes]
        rng = np.random.default_rng([self._seed, epoch, 1 + group])
        targets = np.concatenate([np.arange(count) for count in counts])
        rows = np.stack([scenes.repeat(counts), targets, rng.integers(2, size=len(targets))], -1)
        return rng.permutation(rows)

    def _group_bounds(self) -> np.ndarray:
        """Groups are of even size, since a last group of a few scenes would mix badly."""
        groups = -(-len(self._scenes) // SCENES_MIXED)
        return np.arange(groups + 1) * len(self._scenes) // groups


def _is_worth_keeping(scenes: Selection) -> bool:
    """Decoding is most of the work where a scene has a target or two, so a small set is kept."""
    if scenes.num_examples > _FEW_TARGETS * len(scenes):
        return False
    sample = list(scenes[:: -(-len(scenes) // _SCENES_SIZED)])
    maps_are_shared = 2 * len({id(scene.road_map) for scene in sample}) <= len(sample)
    states = np.mean([scene.tracks.valid.size for scene in sample]) * len(scenes)
    return maps_are_shared and bool(states <= _MAX_STATES_KEPT)


class Mixture:
    """Deals the places of one stream out to several, evenly and in proportion to their weights."""

    def __init__(self, weights: Sequence[float]):
        shares = np.asarray(weights) / sum(weights)
        self._counts = np.maximum(np.rint(_MIX_PERIOD * shares), 1).astype(int)
        turns = np.concatenate([np.arange(count) for count in self._counts])
        sources = np.arange(len(shares)).repeat(self._counts)
        order = ((turns + 0.5) / self._counts[sources]).argsort(kind="stable")
        self._pattern = np.stack([sources, turns], axis=-1)[order].tolist()

    def __getitem__(self, position: int) -> tuple[int, int]:
        """Returns which stream a place comes from, and its place in that stream."""
        rounds, position = divmod(position, len(self._pattern))
        source, turn = self._pattern[position]
        return source, rounds * int(self._counts[source]) + turn
