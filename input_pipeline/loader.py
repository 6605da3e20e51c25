"""Streams of training batches.

Batch `n` is a pure function of the seed and `n`. So the step number is all that a resumed run
needs, and the numbers of hosts and workers change nothing.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from input_pipeline.augmentation import Augmentation
from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError
from input_pipeline.example_stream import FIRST_ORDER, NEWEST_ORDER, ExampleStream, Sample, Scenes
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.features.examples import examples_of
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.files import StrPath
from input_pipeline.scene import Scene
from input_pipeline.store.reader import Selection
from input_pipeline.trees import map_arrays
from input_pipeline.workers import Workers, in_thread

MAX_AUTOMATIC_WORKERS = 16
_BATCHES_AHEAD = 8
_EXAMPLES_AT_ONCE, _MAX_STEPS_AT_ONCE = 64, 16  # A worker with few rows builds several steps.
_SCENES_SAMPLED, _FUTURES_SAMPLED = 4096, 10_000


@dataclasses.dataclass(frozen=True)
class TrainingBatches:
    """An endless sequence of shuffled batches, indexed by step. One thread may use it at a time.

    Attributes:
        scenes: Prepared data, or scenes in memory, at any rate.
        rows: The rows of each batch to build, where other hosts build the rest. By default all.
        max_turn_rad: Each example is turned at random by up to this, either way.
        mixed_in: Further scenes to draw from.
        weights: The shares of `scenes` and of each of `mixed_in`. By default equal.
        order: The version of the shuffle. A run keeps the one that it began with.
        cache_dir: A folder on this host's disk in which to keep copies of the shards.
        host_rows: How many rows all of this host's processes build. By default those of `rows`.
    """

    scenes: Scenes
    spec: FeatureSpec
    batch_size: int
    seed: int
    mirror: bool
    rows: Sequence[int] | None = None
    max_turn_rad: float = 0.0
    mixed_in: Sequence[Selection] = ()
    weights: Sequence[float] = ()
    augmentation: Augmentation = Augmentation()
    _: dataclasses.KW_ONLY
    order: int = NEWEST_ORDER
    cache_dir: StrPath | None = None
    host_rows: int | None = None

    def __post_init__(self) -> None:
        if self.order not in range(FIRST_ORDER, NEWEST_ORDER + 1):
            raise InputError(f"The examples' order {self.order!r} is unknown. Upgrade mfjax.")
        for scenes in (self.scenes, *self.mixed_in):
            if not (len(scenes) if isinstance(scenes, Selection) else _has_target(scenes)):
                raise InputError("There is no example to train on. Give scenes that have targets.")

    def __getstate__(self) -> dict[str, Any]:
        """Sends a worker process the settings, and none of the caches."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __call__(self, step: int) -> Batch:
        return self.build([step])

    def build(self, steps: Sequence[int]) -> Any:
        """Returns the rows of these steps, one step after the other, as one batch."""
        examples = [example for step in steps for example in self.examples(step)]
        return build_batch(examples, self.spec, with_future=True)

    def examples(self, step: int) -> list[Example]:
        """Returns `width` examples for each row."""
        rng = np.random.default_rng([self.seed, step, 0, 1])
        turns_rad = rng.uniform(-self.max_turn_rad, self.max_turn_rad, self.batch_size).tolist()
        return [
            self._example(sample, turns_rad[sample.position // self.width % self.batch_size])
            for sample in self.stream[step]
        ]

    @property
    def own_rows(self) -> Sequence[int]:
        return range(self.batch_size) if self.rows is None else self.rows

    @property
    def width(self) -> int:
        """How many examples are drawn for a row."""
        return 1

    @functools.cached_property
    def stream(self) -> ExampleStream:
        return ExampleStream(
            (self.scenes, *self.mixed_in),
            self.weights,
            seed=self.seed,
            order=self.order,
            batch_size=self.batch_size,
            rows=self.own_rows,
            host_rows=self.host_rows or len(self.own_rows),
            width=self.width,
            cache_dir=self.cache_dir,
        )

    def _example(self, sample: Sample, turn_rad: float) -> Example:
        agent, frame = sample.scene.targets[sample.target].tolist()
        scenes, window = (self.scenes, *self.mixed_in)[sample.source], self.spec.window
        if isinstance(scenes, Selection):
            stride = _stride(scenes, window)
        else:
            stride = examples_of(sample.scene, window)[0].stride
        example = Example(
            sample.scene, agent, frame, sample.mirrored and self.mirror, turn_rad, stride
        )
        if not self.augmentation:
            return example
        rng = np.random.default_rng([self.seed, sample.position, 0, 3])
        return self.augmentation.applied(example, self.spec.window, rng)


def _has_target(scenes: Sequence[Scene]) -> bool:
    return any(len(scene.targets) for scene in scenes)


def _stride(scenes: Selection, window: Window) -> float:
    return scenes.store.benchmark.window.rate_hz / window.rate_hz


class Futures(NamedTuple):
    """Paths of shape (examples, steps, 2), and the speed at which each set off."""

    xy_m: np.ndarray
    speed_mps: np.ndarray


def sample_futures(scenes: Selection, features: FeatureSpec, seed: int, mirror: bool) -> Futures:
    """Returns whole futures, each in its target's frame, drawn evenly from many scenes."""
    rng, window = np.random.default_rng(seed), features.window
    spec = FeatureSpec(window=window, align_heading=features.align_heading)
    stride = _stride(scenes, window)
    places = rng.permutation(len(scenes))[:_SCENES_SAMPLED]
    share = _FUTURES_SAMPLED / scenes.examples_per_scene[places].sum()
    frames, futures = math.ceil(stride * window.future_steps - 1e-6), []
    for scene in scenes.at(places.tolist()):
        whole = scene.targets[scene.future(scene.targets, frames)[1].all(axis=1)]
        examples = [
            Example(scene, agent, frame, mirror and rng.random() < 0.5, stride=stride)
            for agent, frame in whole[rng.random(len(whole)) < share].tolist()
        ]
        if examples:
            inputs, future = build_batch(examples, spec, with_future=True)
            assert future is not None
            futures.append((future.xy_m, inputs.target.kinematics[:, -1, 0]))
    if not futures:
        raise InputError(
            f"{scenes.store.path}: no target of {scenes.split} has {window.future_s:g} s of "
            "future to make anchors from. Lower features.future_s, or train on longer tracks."
        )
    return Futures(*map(np.concatenate, zip(*futures, strict=True)))


@contextlib.contextmanager
def prefetch(batches: TrainingBatches, steps: range, workers: int) -> Iterator[Iterator[Batch]]:
    """Builds the batches of `steps` ahead of their use: in a thread, or in worker processes.

    Each worker builds some rows of every batch, so there are no more workers than rows.
    """
    batches = dataclasses.replace(batches)  # With a stream of its own, which ends with this one.
    if not workers:
        stream = batches.stream
        built = (batches(step) for (step,) in stream.reading_ahead(steps))
        with in_thread(built, _BATCHES_AHEAD, stream.close) as ready:
            yield ready
        return
    rows = batches.own_rows
    most_rows = -(-len(rows) // workers)
    shares = [rows[start : start + most_rows] for start in range(0, len(rows), most_rows)]
    together = int(np.clip(_EXAMPLES_AT_ONCE // (most_rows * batches.width), 1, _MAX_STEPS_AT_ONCE))
    job = functools.partial(_build_share, batches, shares, steps, together)
    with contextlib.closing(Workers(job, len(shares))) as pool:
        joined = _joined(pool.streams, together, len(steps))
        with in_thread(joined, _BATCHES_AHEAD, pool.kill) as ready:
            yield ready


def _build_share(
    batches: TrainingBatches,
    shares: Sequence[Sequence[int]],
    steps: range,
    together: int,
    worker: int,
) -> Iterator[Batch]:
    """Yields batches whose arrays lead with the axes (step, row)."""
    rows = shares[worker]
    own = dataclasses.replace(batches, rows=rows, host_rows=len(batches.own_rows))
    for some in own.stream.reading_ahead(steps, together):
        yield map_arrays(functools.partial(_by_step, len(some), len(rows)), own.build(some))


def _by_step(steps: int, rows: int, array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(steps, rows, *array.shape[1:])


def _joined(streams: Sequence[Iterator[Batch]], together: int, steps: int) -> Iterator[Batch]:
    for first in range(0, steps, together):
        parts = [next(stream) for stream in streams]
        for step in range(min(together, steps - first)):
            yield map_arrays(functools.partial(_rows_of, step), *parts)


def _rows_of(step: int, *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([array[step] for array in arrays])
