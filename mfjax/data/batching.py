"""Batches and tasks for a loop of one's own, from prepared data or from scenes in memory."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.features.examples import examples_of
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.loader import TrainingBatches, prefetch
from input_pipeline.scene import Scene
from input_pipeline.sites.tasks import SiteTasks
from input_pipeline.store.reader import Selection
from input_pipeline.tasks import Task, TaskSpec, TrainingTasks


def make_batch(scenes: Scene | Iterable[Scene], features: FeatureSpec) -> Batch:
    """Returns a batch with a row for each target of the scenes, in their order.

    Scenes at another rate than that of `features.window` are resampled.

    Examples:
        >>> batch = mfjax.data.make_batch(scenes[0], features)
        >>> batch.future.xy_m.shape == (len(scenes[0].targets), 12, 2)
        True
    """
    if not (examples := list(_examples(scenes, features))):
        raise InputError("There are no scenes to make a batch of. Give some.")
    return build_batch(examples, features, with_future=True)


def ordered_batches(
    scenes: Iterable[Scene], features: FeatureSpec, *, batch_size: int
) -> Iterator[Batch]:
    """Yields every target once, in order, as evaluation needs. The last batch may be smaller.

    Examples:
        >>> each = mfjax.data.ordered_batches(scenes, features, batch_size=64)
        >>> sum(len(batch.future.valid) for batch in each) == scenes.num_examples
        True
    """
    _own_rows(batch_size, 0, 1)
    examples = _examples(scenes, features)
    while some := list(itertools.islice(examples, batch_size)):
        yield build_batch(some, features, with_future=True)


def batches(
    scenes: Selection | Iterable[Scene],
    features: FeatureSpec,
    *,
    batch_size: int,
    steps: int | None = None,
    start_step: int = 0,
    seed: int = 0,
    mirror: bool = False,
    workers: int = 0,
    shard_index: int = 0,
    shard_count: int = 1,
) -> Iterator[Batch]:
    """Yields shuffled batches of NumPy arrays, which are built ahead of their use.

    A batch depends only on the seed and its step, so `start_step` resumes a loop exactly.

    Args:
        scenes: What `Store.select` returns, which is read as it is needed, or any other scenes.
        batch_size: The size of the global batch.
        steps: The step to stop before. By default there are as many examples as in one epoch.
        mirror: Whether to show each example mirrored half of the time.
        workers: How many processes build the batches. At 0 one thread does.
        shard_index: On several hosts, `jax.process_index()`. Each builds only its own rows.
        shard_count: On several hosts, `jax.process_count()`.

    Examples:
        >>> for batch in mfjax.data.batches(scenes, features, batch_size=8, steps=2):
        ...     print(batch.inputs.target.xy_m.shape, batch.future.xy_m.shape)
        (8, 5, 2) (8, 12, 2)
        (8, 5, 2) (8, 12, 2)
    """
    rows = _own_rows(batch_size, shard_index, shard_count)
    source = TrainingBatches(_held(scenes), features, batch_size, seed, mirror, rows)
    return _streamed(source, start_step, steps, workers)


def tasks(
    scenes: Selection | Iterable[Scene],
    features: FeatureSpec,
    *,
    batch_size: int,
    support: Literal["agent", "scene", "domain", "site", "site_and_class"] = "agent",
    support_size: int | None = None,
    steps: int | None = None,
    seed: int = 0,
) -> Iterator[Task]:
    """Yields shuffled batches of tasks to meta-learn on, as `mfjax.meta.meta_loss` takes them.

    A support set that is too small is filled up with examples that have no valid future.

    Args:
        batch_size: How many tasks there are in each. `steps` and `seed` are as in `batches`.
        support: With `agent` or `scene` a task has one query, and its support is what the query's
            agent, or all agents of its kind, had done by then. With `domain` the support and as
            many queries come from different scenes of one location. With `site` the support is
            whole futures that had elapsed at some time of a recording or a simulated world, and as
            many queries are other road users from then on. `site_and_class` keeps both to one
            class. To hold a whole place out, leave out all of its recordings, by the tags
            `location`, `recording` or `world`.
        support_size: By default 8 for `agent`, and otherwise 32.

    Examples:
        >>> supports, queries = next(mfjax.data.tasks(scenes, features, batch_size=2))
        >>> supports.future.xy_m.shape, queries.future.xy_m.shape
        ((2, 8, 12, 2), (2, 1, 12, 2))
    """
    common = _held(scenes), features, batch_size, seed, False, _own_rows(batch_size, 0, 1)
    source: TrainingTasks
    match support:
        case "agent" | "scene" | "domain":
            source = TrainingTasks(
                *common, tasks=TaskSpec(support=support, support_size=support_size)
            )
        case "site" | "site_and_class":
            spec = TaskSpec(support="domain", support_size=support_size)
            source = SiteTasks(*common, tasks=spec, by_class=support != "site")
        case _:
            raise InputError(
                f"support must be agent, scene, domain, site or site_and_class, not {support!r}."
            )
    return _streamed(source, 0, steps, workers=0)


def _examples(scenes: Scene | Iterable[Scene], features: FeatureSpec) -> Iterator[Example]:
    expected_hz = [scenes.store.benchmark.window.rate_hz] if isinstance(scenes, Selection) else []
    for scene in _each(scenes):
        yield from examples_of(scene, features.window, expected_hz)


def _each(scenes: Scene | Iterable[Scene]) -> Iterator[Scene]:
    for scene in [scenes] if isinstance(scenes, Scene) else scenes:
        if not isinstance(scene, Scene):
            raise InputError(f"A {type(scene).__name__} is no scene. Give `store.select(SPLIT)`.")
        yield scene


def _own_rows(batch_size: int, index: int, count: int) -> range:
    if batch_size < 1 or not 0 <= index < count or batch_size % count:
        raise InputError(
            f"A batch of {batch_size} has no shard {index} of {count}. Choose a batch_size above 0 "
            "that shard_count divides, and a shard_index below that count."
        )
    return range(index * batch_size // count, (index + 1) * batch_size // count)


def _held(scenes: Selection | Iterable[Scene]) -> Selection | list[Scene]:
    return scenes if isinstance(scenes, Selection) else list(_each(scenes))


def _streamed(source: TrainingBatches, start: int, stop: int | None, workers: int) -> Iterator[Any]:
    if stop is None:
        scenes = source.scenes
        count = (
            scenes.num_examples
            if isinstance(scenes, Selection)
            else sum(len(scene.targets) for scene in scenes)
        )
        stop = max(count // source.batch_size, 1)
    with prefetch(source, range(start, stop), workers) as stream:
        yield from stream
