"""`Adapter`: adapts a head to each target and forecasts it, remembering what it may reuse."""

import collections
import functools
import itertools
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.scene import Scene
from input_pipeline.tasks import earlier_examples, elapsed_futures, kind_of
from mfjax._programs.jit import stored_jit
from mfjax.config.schema import Config
from mfjax.data.forecast import Forecast
from mfjax.inference.batches import padded
from mfjax.inference.head import Encoded, Head
from mfjax.meta.compiling import options_for_tasks
from mfjax.meta.paths import ByPath
from mfjax.models.base import Variables
from mfjax.models.mode_selection import choose_modes

_MAX_ROWS, _MAX_ADAPTED_AT_ONCE = 32, 2**24
_MAX_ENCODINGS, _MAX_ENCODED_BYTES = 8192, 2**27


class _Carried(NamedTuple):
    """A learner's weights before and after the latest present that it saw."""

    recording: int | None
    seen_s: float
    before: ByPath
    after: ByPath


class Adapter:
    """Takes the settings from `config.meta`.

    Attributes:
        rows: The most targets that `forecast` takes at once.
    """

    def __init__(self, config: Config, variables: Variables, online: bool, is_live: bool = False):
        """With `is_live`, all scenes are views of one recording, in which a track id lasts."""
        assert config.meta is not None
        self._config, self._tasks, self._online = config, config.meta, online
        self._variables = jax.device_put(variables, jax.local_devices()[0])
        self._start = jax.device_get(Head.adapted_of(config, variables))
        numbers = sum(array.size for array in self._start.values())
        self.rows = min(max(_MAX_ADAPTED_AT_ONCE // numbers, 1), _MAX_ROWS)
        self._encodings = _Encodings(self._encode, least=self.rows * (1 + self._tasks.size))
        self._carried: dict[Hashable, _Carried] = {}
        self._is_live, self._serials = is_live, itertools.count()
        self._recordings: weakref.WeakKeyDictionary[Scene, int] = weakref.WeakKeyDictionary()

    def forecast(self, queries: Sequence[Example]) -> Forecast:
        """Returns `rows` forecasts, of which those past the queries are padding.

        Online, each query starts from the weights that its agent or scene last ended with. Give
        the queries of one present at a time, in order.
        """
        supports, encoded = self._encoded_tasks(queries)
        each = [self._start_for(query) for query in queries]
        padding = each[:1] * (self.rows - len(each))
        starts = jax.tree.map(lambda *rows: np.stack(rows), *each, *padding)
        adapt_each = _compiled_adapt_each()
        adapted, forecast = adapt_each(self._config, self._variables, starts, supports, encoded)
        if self._online:
            self._carry(queries, each, jax.device_get(adapted))
        return forecast

    def _encoded_tasks(self, queries: Sequence[Example]) -> tuple[Encoded, Encoded]:
        spec, size = self._config.features.spec, self._tasks.size
        if self._tasks.support == "history":
            encoded = jax.tree.map(lambda x: x[:, None], self._encode(queries))
            return encoded, encoded
        earlier = [earlier_examples(query, self._tasks, spec.window) for query in queries]
        pairs = list(zip(queries, earlier, strict=True))
        futures = [elapsed_futures(support, query.frame, spec, size) for query, support in pairs]
        # The query stands in for missing examples, which have no future and so no weight.
        tasks = [[query, *support, *[query] * (size - len(support))] for query, support in pairs]
        padding = self.rows - len(queries)
        future = jax.tree.map(lambda *rows: np.stack(rows), *futures, *futures[:1] * padding)
        examples = [example for task in tasks + tasks[:1] * padding for example in task]
        flat = self._encodings.of(examples, [self._moment(example) for example in examples])
        encoded = jax.tree.map(lambda x: x.reshape(self.rows, 1 + size, *x.shape[1:]), flat)
        supports = jax.tree.map(lambda x: x[:, 1:], encoded)._replace(future=future)
        return supports, jax.tree.map(lambda x: x[:, :1], encoded)

    def _encode(self, examples: Sequence[Example]) -> Encoded:
        return encode_padded(self._config, self._variables, examples, self.rows)

    def _recording(self, scene: Scene) -> int | None:
        if not self._is_live and scene not in self._recordings:
            self._recordings[scene] = next(self._serials)
        return self._recordings.get(scene)

    def _track(self, example: Example) -> Hashable:
        return self._recording(example.scene), example.scene.tracks.ids[example.agent]

    def _moment(self, example: Example) -> Hashable:
        return self._track(example), round(_time_s(example), 4)

    def _learner(self, query: Example) -> Hashable:
        """Whose weights a query takes up and hands on."""
        if self._tasks.support == "scene":
            return int(kind_of(query.scene.tracks.classes[query.agent]))
        return self._track(query)

    def _start_for(self, query: Example) -> ByPath:
        if (carried := self._carried.get(self._learner(query))) is None:
            return self._start
        if carried.recording != self._recording(query.scene):
            # Scenes may overlap in time, or all have clocks that start at 0.
            return carried.after if carried.seen_s < query.scene.time_s[0] else self._start
        if carried.seen_s == _time_s(query):  # One present may take several calls.
            return carried.before
        return carried.after if self._lasts(carried, _time_s(query)) else self._start

    def _lasts(self, carried: _Carried, now_s: float) -> bool:
        """An agent that has been gone for the model's horizon is forgotten."""
        window = self._config.features.spec.window
        longest_s = np.inf if self._tasks.support == "scene" else window.future_s
        return 0 <= now_s - carried.seen_s <= longest_s

    def _carry(self, queries: Sequence[Example], starts: Sequence[ByPath], adapted: ByPath) -> None:
        now_s, recording = _time_s(queries[0]), self._recording(queries[0].scene)
        self._carried = {who: x for who, x in self._carried.items() if self._lasts(x, now_s)}
        for row, (query, before) in enumerate(zip(queries, starts, strict=True)):
            after = {path: array[row] for path, array in adapted.items()}
            self._carried[self._learner(query)] = _Carried(recording, now_s, before, after)


class _Encodings:
    """The latest encodings, since each query is later the support of several others."""

    def __init__(self, encode: Any, least: int):
        self._encode, self._least = encode, least
        self._slots: collections.OrderedDict[Hashable, int] = collections.OrderedDict()
        self._table: Encoded | None = None

    def of(self, examples: Sequence[Example], keys: Sequence[Hashable]) -> Encoded:
        missing = {}
        for key, example in zip(keys, examples, strict=True):
            if key in self._slots:
                self._slots.move_to_end(key)
            else:
                missing[key] = example
        if missing:
            self._store(list(missing), self._encode(list(missing.values())))
        slots = [self._slots[key] for key in keys]
        return jax.tree.map(lambda column: column[slots], self._table)

    def _store(self, keys: Sequence[Hashable], encoded: Encoded) -> None:
        if self._table is None:
            fitting = _MAX_ENCODED_BYTES // sum(x[0].nbytes for x in jax.tree.leaves(encoded))
            count = max(min(fitting, _MAX_ENCODINGS), self._least)
            self._table = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), encoded)
        for key in keys:
            is_full = len(self._slots) == len(self._table.history.valid)
            self._slots[key] = self._slots.popitem(last=False)[1] if is_full else len(self._slots)
        slots = [self._slots[key] for key in keys]
        for column, rows in zip(*map(jax.tree.leaves, (self._table, encoded)), strict=True):
            column[slots] = rows[: len(slots)]


def encode_padded(
    config: Config, variables: Variables, examples: Sequence[Example], rows: int
) -> Encoded:
    """Encodes `rows` examples at a time, so that it compiles once. Padding follows the last."""
    parts = []
    for start in range(0, len(examples), rows):
        batch = build_batch(examples[start : start + rows], config.features.spec)
        parts.append(_encode(config, variables, padded(batch, rows)))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


@functools.partial(stored_jit, static_argnums=0)
def _encode(config: Config, variables: Variables, batch: Batch) -> Encoded:
    return Head(config, variables).encode(batch)


@functools.cache
def _compiled_adapt_each() -> Any:
    options = options_for_tasks(jax.default_backend())
    return stored_jit(_adapt_each, static_argnums=0, compiler_options=options)


def _adapt_each(
    config: Config, variables: Variables, starts: ByPath, supports: Encoded, queries: Encoded
) -> tuple[ByPath, Forecast]:
    head = Head(config, variables)
    adapted = jax.vmap(head.adapt)(starts, supports)
    forecast = jax.tree.map(lambda x: x[:, 0], jax.vmap(head.forecast)(adapted, queries))
    return adapted, choose_modes(forecast, config.model.choice)


def _time_s(example: Example) -> float:
    return float(example.scene.time_s[example.frame])
