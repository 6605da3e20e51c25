"""Forecasters that adapt at test time. `Forecaster.adapting` leads here."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Example, blank_batch
from input_pipeline.scene import Scene
from input_pipeline.store.reader import Selection
from input_pipeline.tasks import Support, elapsed_futures, thinned
from mfjax.config.presets import load_config
from mfjax.config.schema import Config
from mfjax.forecast import Forecast
from mfjax.meta import paths
from mfjax.meta.adapter import Adapter, encode_padded
from mfjax.meta.head import Encoded, Head, model_params
from mfjax.meta.paths import ByPath
from mfjax.models.base import Variables
from mfjax.serving.batches import rows_of
from mfjax.serving.forecaster import Forecaster, Learnt
from mfjax.serving.loading import with_learnt

DOMAIN_EXAMPLES = 512


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptingForecaster(Forecaster):
    """Adapts to each target's own past before it forecasts it.

    Attributes:
        adapted: The model again, with `meta` settings that say how it adapts.
        online: Whether adapted weights go on from one present to the next.
        live: A stream's adapter, which outlives each call.
    """

    adapted: Learnt = dataclasses.field(repr=False, compare=False)
    online: bool = False
    live: Adapter | None = None

    @property
    def past_s(self) -> float:
        window, tasks = self.features.window, self.adapted.config.meta
        assert tasks is not None
        return window.history_s + tasks.lookback_steps(window) / window.rate_hz

    @property
    def is_online(self) -> bool:
        return self.online

    def going_live(self) -> Self:
        return dataclasses.replace(self, live=self._adapter(is_live=True))

    def _adapter(self, is_live: bool = False) -> Adapter:
        # The model's settings are the forecaster's own, which `choosing` may have changed since.
        config = dataclasses.replace(self.adapted.config, model=_learnt(self).config.model)
        return Adapter(config, self.adapted.variables, self.online, is_live)

    def _forecast_examples(self, examples: Iterator[Example]) -> Iterator[Forecast]:
        adapter = self.live or self._adapter()
        if self.online:
            for _, of_scene in itertools.groupby(examples, lambda example: example.scene):
                yield from self._in_time_order(adapter, list(of_scene))
        else:
            yield from self._through(adapter, examples)

    def _in_time_order(self, adapter: Adapter, queries: list[Example]) -> list[Forecast]:
        rows_at = collections.defaultdict(list)
        for row, query in enumerate(queries):
            rows_at[query.frame].append(row)
        forecasts: dict[int, Forecast] = {}
        for _, rows in sorted(rows_at.items()):
            present = self._through(adapter, (queries[row] for row in rows))
            forecasts.update(zip(rows, present, strict=True))
        return [forecasts[row] for row in range(len(queries))]

    def _through(self, adapter: Adapter, queries: Iterator[Example]) -> Iterator[Forecast]:
        while chunk := list(itertools.islice(queries, adapter.rows)):
            yield from rows_of(self._for_users(adapter.forecast(chunk)), len(chunk))


def adapting(
    forecaster: Forecaster,
    steps: int,
    support: Support | None,
    scenes: Iterable[Scene] | None,
    online: bool,
    **settings: Any,
) -> Forecaster:
    """Does `Forecaster.adapting`. `settings` are those of `meta`, and None for no change."""
    support = support or ("domain" if scenes is not None else default_support(forecaster))
    if (support == "domain") != (scenes is not None):
        raise InputError(
            "A domain's support is labelled scenes, and no other support takes any. Give "
            "`scenes` with support='domain', or neither."
        )
    if online and support == "domain":
        raise InputError("A domain is adapted to once. Go online with agent, scene or history.")
    adapted = _with_settings(forecaster, support, steps=steps, **settings)
    fields = {
        field.name: getattr(forecaster, field.name) for field in dataclasses.fields(Forecaster)
    }
    plain = Forecaster(**fields)
    if not steps:
        return plain
    if scenes is not None:
        return _adapted_to(plain, adapted, scenes, settings["support_size"] or DOMAIN_EXAMPLES)
    return AdaptingForecaster(**fields, adapted=adapted, online=online)


def default_support(forecaster: Forecaster) -> Support:
    """Returns what the model was meta-trained with; else its history, if it can fit that."""
    learnt = _learnt(forecaster)
    if learnt.config.meta:
        return learnt.config.meta.support
    return "history" if _fits_history(learnt) else "agent"


def _learnt(forecaster: Forecaster) -> Learnt:
    if forecaster.learnt is None:
        raise InputError(
            f"{forecaster.name} has no weights to adapt. Name a trained model, or leave "
            "--adapt-steps out."
        )
    return forecaster.learnt


def _fits_history(learnt: Learnt) -> bool:
    spec = learnt.config.features.spec
    apply = functools.partial(learnt.config.model.build(spec).apply, training=False)
    shapes = jax.eval_shape(apply, learnt.variables, blank_batch(spec).inputs)
    return shapes.history_xy_m is not None


def _with_settings(forecaster: Forecaster, support: Support, **settings: Any) -> Learnt:
    config, variables = learnt = _learnt(forecaster)
    changes = {name: value for name, value in settings.items() if value is not None}
    is_meta_trained = config.meta is not None and config.meta.support == support
    if not is_meta_trained:
        changes = {"support": support, "support_size": None, "lookback_s": None} | changes
    config = load_config(config, {"meta": changes})
    if support == "history" and not is_meta_trained and not _fits_history(learnt):
        raise InputError(
            f"{forecaster.name} does not fit the history, as a basis decoder does, so it cannot "
            "adapt to it. Give --support agent, scene or domain."
        )
    if "adapts" in changes:  # Step sizes were learnt for other parameters.
        variables = {**variables, "params": model_params(variables)}
    Head.adapted_of(config, variables)  # It refuses a pattern that matches nothing.
    return Learnt(config, variables)


def _adapted_to(
    plain: Forecaster, adapted: Learnt, scenes: Iterable[Scene], most: int
) -> Forecaster:
    config, variables = adapted
    spec = config.features.spec
    examples = thinned([x for s in scenes for x in plain._at_rate_of(s)._examples_of(s)], most)
    future = elapsed_futures(examples, None, spec, len(examples))
    if not future.valid.any():
        raise InputError(
            "The support scenes have no recorded futures to learn from. Choose a labelled split."
        )
    encoded = encode_padded(config, variables, examples, plain.batch_size)
    support = jax.tree.map(lambda x: x[: len(examples)], encoded)._replace(future=future)
    own = _learnt(plain)
    params = paths.replaced(own.variables["params"], _adapt(config, variables, support))
    changed = with_learnt(plain, own._replace(variables={**own.variables, "params": params}))
    seen = scenes.targets_digests if isinstance(scenes, Selection) else ()
    return dataclasses.replace(changed, trained_on=plain.trained_on.union(seen))


@functools.partial(jax.jit, static_argnums=0)
def _adapt(config: Config, variables: Variables, support: Encoded) -> ByPath:
    head = Head(config, variables)
    return head.adapt(head.params, support)
