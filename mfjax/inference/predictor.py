"""`Predictor`: scenes in, world-frame forecasts out, for trained and physics models alike."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import jax
import numpy as np

from input_pipeline.benchmark import MAX_STEPS, Window
from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.features.examples import examples_of, stride_of
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.scene import Scene
from mfjax._programs.jit import stored_jit
from mfjax.data.forecast import Forecast, SceneForecast
from mfjax.inference.adaptation import TargetAdaptation
from mfjax.inference.batches import padded, rows_of
from mfjax.inference.site_adaptation import SiteAdaptation
from mfjax.inference.trained import TrainedModel
from mfjax.inference.whole_scenes import WholeScenes
from mfjax.inference.world_frame import in_world
from mfjax.layers.retiming import interpolate, positions_between_steps
from mfjax.models.mode_selection import order_modes

_ordered = stored_jit(order_modes, static_argnums=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Predictor:
    """A model, with the features that it reads.

    Attributes:
        apply: The compiled model. It always gets `batch_size` rows, so it compiles once.
        trained: The config and variables of a trained model. A physics model has none.
        whole_scenes: What forecasts in place of `apply`, for a model that encodes a scene once.
        adaptation: How it adapts before it forecasts, if it does.
        reads_future: True of the physics oracle alone.
        trained_on: The `targets_digest` of each scene that shaped the model's weights.
        map_layers: Those of the data that it was trained on.
        training_window: The history, horizon and rate of the benchmark that it was trained on.
        input_rate_hz: The rate of the scenes that it expects, where that is not the model's own.
        output: The times that it forecasts for, where they are not the model's own steps.
    """

    name: str
    features: FeatureSpec
    apply: Callable[[Batch], Forecast]
    batch_size: int = 64
    trained: TrainedModel | None = dataclasses.field(default=None, repr=False, compare=False)
    whole_scenes: WholeScenes | None = dataclasses.field(default=None, repr=False, compare=False)
    adaptation: TargetAdaptation | SiteAdaptation | None = None
    reads_future: bool = False
    trained_on: frozenset[str] = frozenset()
    map_layers: tuple[str, ...] | None = None
    training_window: Window | None = None
    input_rate_hz: float | None = None
    output: Window | None = None
    positions_at: Callable[[Forecast, Window, np.ndarray], jax.Array] = positions_between_steps

    @property
    def output_window(self) -> Window:
        return self.output or self.features.window

    @property
    def past_s(self) -> float:
        """How far before the present it reads."""
        window = self.features.window
        if isinstance(self.adaptation, SiteAdaptation):
            return window.history_s + self.adaptation.lookback_s
        lookback_steps = self.adaptation.settings.lookback_steps(window) if self.adaptation else 0
        return window.history_s + lookback_steps / window.rate_hz

    @property
    def scene_rate_hz(self) -> float:
        """The rate at which tables and streams are sampled for it."""
        return self.input_rate_hz or self.features.window.rate_hz

    @property
    def is_online(self) -> bool:
        """Whether it learns as it goes, so that a forecast depends on those before it."""
        return bool(self.adaptation and self.adaptation.online)

    def at_rate(self, rate_hz: float, future_s: float | None = None) -> Self:
        """Returns a forecaster that gives `rate_hz` positions a second, up to `future_s` ahead.

        A basis decoder's curves are evaluated at those times. Other models' steps are joined by
        straight lines.
        """
        own = self.features.window
        future_s = own.future_s if future_s is None else future_s
        if not 0 < future_s <= own.future_s:
            raise InputError(f"{self.name} forecasts up to {own.future_s:g} s, not {future_s:g} s.")
        if not 1 <= future_s * rate_hz + 1e-6 < MAX_STEPS + 1:
            raise InputError(
                f"A rate of {rate_hz:g} Hz gives {future_s * rate_hz:g} steps in {future_s:g} s. "
                f"Choose one that gives 1 to {MAX_STEPS}."
            )
        whole_s = math.floor(future_s * rate_hz + 1e-6) / rate_hz
        is_own = (rate_hz, whole_s) == (own.rate_hz, own.future_s)
        output = None if is_own else Window(history_s=0, future_s=whole_s, rate_hz=rate_hz)
        return dataclasses.replace(self, output=output)

    def for_data(self, window: Window) -> Self:
        """Returns a forecaster that reads data of a benchmark's rate, and forecasts at that rate.

        On a benchmark other than its own, it forecasts no further than that is scored.
        """
        own, future_s = self.features.window, self.output_window.future_s
        if own.rate_hz != window.rate_hz or self.training_window not in (None, window):
            future_s = min(future_s, window.future_s)
        return dataclasses.replace(
            self.at_rate(window.rate_hz, future_s), input_rate_hz=window.rate_hz
        )

    def for_streaming(self) -> Self:
        """Returns the forecaster that a new stream is to keep, with whatever memory it needs."""
        if not (isinstance(self.adaptation, TargetAdaptation) and self.trained):
            return self
        return dataclasses.replace(self, adaptation=self.adaptation.for_streaming(self.trained))

    def forecast_scenes(self, scenes: Iterable[Scene]) -> Iterator[SceneForecast]:
        """Forecasts many scenes, filling each batch from as many as it takes.

        A scene whose rate is not the model's has its past resampled.
        """
        if self.whole_scenes and not self.adaptation:
            presents = ((scene, self._stride_of(scene)) for scene in scenes)
            yield from self.whole_scenes.forecast(presents, self.output_window, self.name)
            return
        # Not `itertools.tee`, which keeps dozens of scenes that both sides are done with.
        waiting: collections.deque[Scene] = collections.deque()

        def examples() -> Iterator[Example]:
            for scene in scenes:
                waiting.append(scene)
                yield from self._examples_of(scene)

        outputs = self._forecast_examples(examples())
        for first in outputs:
            scene = waiting.popleft()
            rows = [first, *itertools.islice(outputs, len(scene.targets) - 1)]
            yield in_world(scene, rows, self.features, self.output_window.rate_hz, self.name)

    def _examples_of(self, scene: Scene) -> list[Example]:
        return examples_of(scene, self.features.window, self._expected_hz)

    def _stride_of(self, scene: Scene) -> float:
        return stride_of(scene, self.features.window, self._expected_hz)

    @property
    def _expected_hz(self) -> tuple[float, float]:
        return self.scene_rate_hz, self.features.window.rate_hz

    def _forecast_examples(self, examples: Iterator[Example]) -> Iterator[Forecast]:
        if isinstance(self.adaptation, TargetAdaptation) and self.trained:
            yield from self.adaptation.forecast(self.trained, examples, self._for_users)
            return
        running: Iterable[Forecast] = ()
        while chunk := list(itertools.islice(examples, self.batch_size)):
            batch = build_batch(chunk, self.features, with_future=self.reads_future)
            started = rows_of(
                self._for_users(self.apply(padded(batch, self.batch_size))), len(chunk)
            )
            # The device works on this batch while the last is read out and the next is built.
            yield from running
            running = started
        yield from running

    def _for_users(self, forecast: Forecast) -> Forecast:
        """Keeps the parts that leave the device, at the output's times."""
        xy_m, spread, window = forecast.xy_m, forecast.covariance_m2, self.features.window
        if self.output:
            times_s = self.output.future_times_s
            xy_m = self.positions_at(forecast, window, times_s)
            spread = None if spread is None else interpolate(spread, window, times_s)
        order = _ordered(forecast, "probability") if forecast.order is None else forecast.order
        return Forecast(xy_m, forecast.logits, order, covariance_m2=spread)
