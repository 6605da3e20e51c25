"""Batches of a fixed size, so that a model compiles once, and the way back to single rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from input_pipeline.features.batch import Batch
from mfjax.data.forecast import Forecast

_Tree = TypeVar("_Tree")


def padded(batch: Batch, size: int) -> Batch:
    """Fills a batch up to `size` rows with copies of its first."""
    missing = size - len(batch.inputs.target.valid)
    if not missing:
        return batch
    return jax.tree.map(lambda x: np.concatenate([x, x[:1].repeat(missing, axis=0)]), batch)


def rows_of(forecast: Forecast, count: int) -> Iterator[Forecast]:
    """Yields the first `count` rows. It waits for the device only when one is asked for."""
    parts = jax.device_get(forecast)
    for row in range(count):
        yield Forecast(*(None if part is None else part[row] for part in parts))


def in_parts(stage: Callable[[Any], _Tree], rows: Any, size: int) -> _Tree:
    """Runs a stage on `size` rows at a time. The last part is filled up with its last row."""
    count = len(jax.tree.leaves(rows)[0])
    places = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    results = [stage(taken(rows, part)) for part in places]
    return taken(joined(jax.device_get(results)), slice(count))


def taken(tree: _Tree, rows: np.ndarray | slice) -> _Tree:
    return jax.tree.map(lambda array: array[rows], tree)


def joined(trees: Sequence[_Tree]) -> _Tree:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)
