"""Test-time adaptation: the part of a forecaster that takes gradient steps on a support set."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Example
from input_pipeline.tasks import Support, elapsed_futures, thinned
from mfjax._programs.jit import stored_jit
from mfjax.config import parsing
from mfjax.config.meta import MetaConfig
from mfjax.config.schema import Config
from mfjax.data.forecast import Forecast
from mfjax.inference.adapter import Adapter, encode_padded
from mfjax.inference.batches import rows_of
from mfjax.inference.head import Encoded, Head, model_params
from mfjax.inference.site_adaptation import SiteAdaptation
from mfjax.inference.trained import TrainedModel
from mfjax.meta import paths
from mfjax.meta.paths import ByPath
from mfjax.models.base import Variables

DOMAIN_EXAMPLES = 512
NO_WEIGHTS = "has no weights to adapt. Name a trained model, or leave --adapt-steps out."

Finish = Callable[[Forecast], Forecast]


@dataclasses.dataclass(frozen=True)
class TargetAdaptation:
    """How a model adapts to each target's own past before it forecasts it.

    Attributes:
        online: Whether adapted weights go on from one present to the next.
        uses_learnt_step_sizes: False where other parameters adapt than they were learnt for.
        adapter: A stream's adapter, which outlives each call.
    """

    settings: MetaConfig
    online: bool
    uses_learnt_step_sizes: bool
    adapter: Adapter | None = None

    @classmethod
    def of(
        cls, trained: TrainedModel, name: str, support: Support, online: bool, **settings: Any
    ) -> Self:
        """`settings` are those of `meta`, and None for no change. `name` is the model's."""
        own = trained.config.meta
        changes = {key: value for key, value in settings.items() if value is not None}
        is_meta_trained = own is not None and own.support == support
        if not is_meta_trained:
            changes = {"support": support, "support_size": None, "lookback_s": None} | changes
        meta = parsing.build(MetaConfig, dataclasses.asdict(own or MetaConfig()) | changes)
        if support == "history" and not is_meta_trained and not _fits_history(trained):
            raise InputError(
                f"{name} does not fit the history, as a basis decoder does, so it cannot "
                "adapt to it. Give --support agent, scene or domain."
            )
        adaptation = cls(meta, online, uses_learnt_step_sizes="inner_params" not in changes)
        Head.adapted_of(*adaptation._model(trained))  # It refuses a pattern that matches nothing.
        return adaptation

    def for_streaming(self, trained: TrainedModel) -> Self:
        adapter = Adapter(*self._model(trained), self.online, is_live=True)
        return dataclasses.replace(self, adapter=adapter)

    def forecast(
        self, trained: TrainedModel, examples: Iterator[Example], finish: Finish
    ) -> Iterator[Forecast]:
        """Yields a row for each example. `finish` is applied to each batch of them."""
        adapter = self.adapter or Adapter(*self._model(trained), self.online)
        if self.online:
            for _, of_scene in itertools.groupby(examples, lambda example: example.scene):
                yield from _in_time_order(adapter, list(of_scene), finish)
        else:
            yield from _in_batches(adapter, examples, finish)

    def fit(
        self, trained: TrainedModel, examples: list[Example], most: int, batch_size: int
    ) -> TrainedModel:
        """Returns the model adapted, once, to up to `most` of a domain's labelled examples."""
        (config, variables), examples = self._model(trained), thinned(examples, most)
        future = elapsed_futures(examples, None, config.features.spec, len(examples))
        if not future.valid.any():
            raise InputError(
                "The support scenes have no recorded futures to learn from. Choose a labelled "
                "split."
            )
        encoded = encode_padded(config, variables, examples, batch_size)
        support = jax.tree.map(lambda x: x[: len(examples)], encoded)._replace(future=future)
        params = paths.replaced(trained.variables["params"], _adapt(config, variables, support))
        return trained._replace(variables={**trained.variables, "params": params})

    def _model(self, trained: TrainedModel) -> TrainedModel:
        config, variables = trained
        if not self.uses_learnt_step_sizes:
            variables = {**variables, "params": model_params(variables)}
        return TrainedModel(dataclasses.replace(config, meta=self.settings), variables)


def default_support(trained: TrainedModel) -> Support:
    """Returns what the model was meta-trained with; else its site or history, if it can."""
    if trained.config.meta:
        return trained.config.meta.support
    if SiteAdaptation.suits(trained):
        return "scene"
    return "history" if _fits_history(trained) else "agent"


def _fits_history(trained: TrainedModel) -> bool:
    return trained.forecast_shapes().history_xy_m is not None


def _in_time_order(adapter: Adapter, queries: list[Example], finish: Finish) -> list[Forecast]:
    rows_at = collections.defaultdict(list)
    for row, query in enumerate(queries):
        rows_at[query.frame].append(row)
    forecasts: dict[int, Forecast] = {}
    for _, rows in sorted(rows_at.items()):
        present = _in_batches(adapter, (queries[row] for row in rows), finish)
        forecasts.update(zip(rows, present, strict=True))
    return [forecasts[row] for row in range(len(queries))]


def _in_batches(adapter: Adapter, queries: Iterator[Example], finish: Finish) -> Iterator[Forecast]:
    while chunk := list(itertools.islice(queries, adapter.rows)):
        yield from rows_of(finish(adapter.forecast(chunk)), len(chunk))


@functools.partial(stored_jit, static_argnums=0)
def _adapt(config: Config, variables: Variables, support: Encoded) -> ByPath:
    head = Head(config, variables)
    return head.adapt(head.params, support)
