"""Streams of batches through Grain.

Training batch `n` is a pure function of the seed and `n`. So the step number is all that a
resumed run needs, and the number of workers changes nothing.
"""

import contextlib
import functools
import os
import signal
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.parallel import follow_parent
from input_pipeline.store.reader import Selection

# Each epoch shuffles the scenes, then the examples within each run of this many scenes. A scene
# is thus decoded once an epoch, and only this many are ever in memory.
SCENES_MIXED = 128
_BATCHES_AHEAD = 8
_SCENES_SAMPLED, _FUTURES_SAMPLED = 4096, 10_000


class _Epoch(NamedTuple):
    scenes: np.ndarray  # Places in the selection, shuffled.
    group_starts: np.ndarray  # How many examples come before each group of scenes.


class TrainingBatches:
    """An endless sequence of shuffled batches, indexed by step.

    Args:
        rows: The rows of each batch to build, where other hosts build the rest. By default all.
    """

    def __init__(
        self,
        scenes: Selection,
        spec: FeatureSpec,
        batch_size: int,
        seed: int,
        mirror: bool,
        rows: Sequence[int] | None = None,
    ):
        self._scenes, self._spec = scenes, spec
        self._batch_size, self._seed, self._mirror = batch_size, seed, mirror
        self._rows = range(batch_size) if rows is None else rows
        self._epoch_size = scenes.num_examples
        self._scene = functools.lru_cache(SCENES_MIXED)(scenes.__getitem__)
        self._epoch = functools.lru_cache(1)(self._shuffle_scenes)
        self._group = functools.lru_cache(1)(self._shuffle_group)

    def __reduce__(self) -> tuple[Any, ...]:
        """Sends a worker process the settings, and none of the caches."""
        return type(self), (
            self._scenes,
            self._spec,
            self._batch_size,
            self._seed,
            self._mirror,
            self._rows,
        )

    def __call__(self, step: int) -> Batch:
        return build_batch(self.examples(step), self._spec, with_future=True)

    def examples(self, step: int) -> list[Example]:
        first = step * self._batch_size
        return [self._example(first + row) for row in self._rows]

    def _example(self, position: int) -> Example:
        epoch, position = divmod(position, self._epoch_size)
        group_starts = self._epoch(epoch).group_starts
        group = int(group_starts.searchsorted(position, "right")) - 1
        place, target, mirrored = self._group(epoch, group)[position - group_starts[group]].tolist()
        scene = self._scene(place)
        agent, frame = scene.targets[target].tolist()
        return Example(scene, agent, frame, self._mirror and bool(mirrored))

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


def sample_futures(scenes: Selection, window: Window, seed: int, mirror: bool) -> np.ndarray:
    """Returns whole futures, each in its target's frame, drawn evenly from many scenes."""
    rng, spec = np.random.default_rng(seed), FeatureSpec(window=window)
    places = rng.permutation(len(scenes))[:_SCENES_SAMPLED]
    share = _FUTURES_SAMPLED / scenes.examples_per_scene[places].sum()
    futures = []
    for place in places.tolist():
        scene = scenes[place]
        whole = scene.targets[scene.future(scene.targets, window.future_steps)[1].all(axis=1)]
        examples = [
            Example(scene, agent, frame, mirror and rng.random() < 0.5)
            for agent, frame in whole[rng.random(len(whole)) < share].tolist()
        ]
        if examples and (future := build_batch(examples, spec, with_future=True).future):
            futures.append(future.xy_m)
    if not futures:
        raise InputError(
            f"{scenes.store.path}: no target of {scenes.split} has {window.future_s:g} s of "
            "future to make anchors from. Lower features.future_s, or train on longer tracks."
        )
    return np.concatenate(futures)


@contextlib.contextmanager
def prefetch(batches: TrainingBatches, steps: range, workers: int) -> Iterator[Iterator[Batch]]:
    """Builds the batches of `steps` ahead of their use: in a thread, or in worker processes."""
    import grain  # It takes seconds, and only training needs it.

    dataset = grain.MapDataset.range(steps.start, steps.stop).map(batches)
    if workers:
        stream = dataset.to_iter_dataset(grain.ReadOptions(0, 0)).mp_prefetch(
            grain.MultiprocessingOptions(workers, per_worker_buffer_size=2),
            worker_init_fn=functools.partial(_start_worker, os.getpid()),
        )
    else:
        stream = dataset.to_iter_dataset(grain.ReadOptions(1, _BATCHES_AHEAD))
    with contextlib.closing(iter(stream)) as iterator:
        yield iterator


def _start_worker(parent: int, index: int, count: int) -> None:
    follow_parent(parent)
    # Schedulers signal every process of a job, and the trainer needs batches until it has saved.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    cv2.setNumThreads(0)  # The other cores have workers of their own.
