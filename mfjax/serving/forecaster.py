"""`Forecaster`: scenes in, world-frame forecasts out, for trained and physics models alike."""

import collections
import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from input_pipeline.benchmark import MAX_STEPS, Window
from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.files import StrPath
from input_pipeline.geometry import as_complex
from input_pipeline.readers import table
from input_pipeline.readers.table.maps import map_near
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from input_pipeline.tasks import Support
from mfjax.config.schema import Config
from mfjax.forecast import Forecast, SceneForecast
from mfjax.mode_order import ModeOrder, order_modes
from mfjax.models.base import Variables
from mfjax.retiming import interpolate, positions_between_steps
from mfjax.serving.batches import padded, rows_of
from mfjax.serving.positions import history_columns, is_positions
from mfjax.serving.stablehlo import by_name
from mfjax.serving.stream import Stream
from mfjax.serving.world_frame import in_world

logger = logging.getLogger(__name__)


class Learnt(NamedTuple):
    config: Config
    variables: Variables


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forecaster:
    """A model, with the features that it reads.

    Attributes:
        apply: The compiled model. It always gets `batch_size` rows, so it compiles once.
        learnt: What a trained model is made of. A physics model has none.
        reads_future: True of the physics oracle alone.
        trained_on: The `targets_digest` of each scene that shaped the model's weights.
        map_layers: Those of the data that it was trained on.
        home: The window of that data's benchmark.
        input_rate_hz: That of the scenes that it is given, where it is not the model's own.
        output: The times that it forecasts for, where they are not the model's own steps.
    """

    name: str
    features: FeatureSpec
    apply: Callable[[Batch], Forecast]
    batch_size: int = 64
    learnt: Learnt | None = dataclasses.field(default=None, repr=False, compare=False)
    reads_future: bool = False
    trained_on: frozenset[str] = frozenset()
    map_layers: tuple[str, ...] | None = None
    home: Window | None = None
    input_rate_hz: float | None = None
    output: Window | None = None
    positions_at: Callable[[Forecast, Window, np.ndarray], jax.Array] = positions_between_steps

    @property
    def output_window(self) -> Window:
        return self.output or self.features.window

    @property
    def past_s(self) -> float:
        """How far before the present it reads."""
        return self.features.window.history_s

    @property
    def scene_rate_hz(self) -> float:
        """The rate of the scenes that `forecast_scenes` expects."""
        return self.input_rate_hz or self.features.window.rate_hz

    @property
    def is_online(self) -> bool:
        """Whether it learns as it goes, so that a forecast depends on those before it."""
        return False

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
        if own.rate_hz != window.rate_hz or self.home not in (None, window):
            future_s = min(future_s, window.future_s)
        return dataclasses.replace(
            self.at_rate(window.rate_hz, future_s), input_rate_hz=window.rate_hz
        )

    def choosing(
        self,
        order: ModeOrder | None = None,
        kept_modes: int | None = None,
        blend_modes: bool | None = None,
    ) -> Self:
        """Returns a forecaster that chooses its modes otherwise. What is left out stays."""
        from mfjax.serving.loading import with_learnt  # It imports this module.

        if (order, kept_modes, blend_modes) == (None, None, None):
            return self
        if self.learnt is None:
            raise InputError(
                f"{self.name} has one mode, so there are none to choose. Name a trained model, or "
                "leave out --order, --kept-modes and --blend-modes."
            )
        model = self.learnt.config.model
        if blend_modes is None:
            blend_modes = model.blend_modes and order != "probability"
        kept_modes = model.kept_modes if kept_modes is None else kept_modes
        model = dataclasses.replace(
            model, order=order or model.order, kept_modes=kept_modes, blend_modes=blend_modes
        )
        config = dataclasses.replace(self.learnt.config, model=model)
        return with_learnt(self, self.learnt._replace(config=config))

    def adapting(
        self,
        steps: int,
        *,
        support: Support | None = None,
        scenes: Iterable[Scene] | None = None,
        online: bool = False,
        step_size: float | None = None,
        support_size: int | None = None,
        lookback_s: float | None = None,
        adapts: Sequence[str] | None = None,
    ) -> "Forecaster":
        """Returns a forecaster that takes `steps` gradient steps on a support set.

        What is left out is as in the model's meta-training, or else `meta`'s default.

        Args:
            support: `history`, `agent`, `scene` or `domain`.
            scenes: A domain's labelled scenes. The model adapts to them here and now, once.
            online: Whether to go on from the weights of the present before, and not start afresh.
            step_size: Learnt step sizes are scaled with it.
            adapts: Patterns of the paths of the parameters that change.
        """
        from mfjax.meta.adapting import adapting  # It subclasses this class.

        sizes = {"step_size": step_size, "support_size": support_size, "lookback_s": lookback_s}
        return adapting(self, steps, support, scenes, online, adapts=adapts, **sizes)

    def __call__(
        self,
        scene: Scene | StrPath | Any,
        *,
        at: object = None,
        map: StrPath | RoadMap | None = None,
        columns: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        time_s: ArrayLike | None = None,
    ) -> SceneForecast:
        """Forecasts a scene's targets, or all the agents that are present at the end of tracks.

        Args:
            scene: A `Scene`, whose past is resampled if its rate is another; a table of one scene,
                as `read_scenes` takes it; or positions of shape (agents, steps, 2) or (steps, 2),
                with NaN where an agent is not seen.
            time_s: The time of each step of positions. By default they are at the model's rate.
        """
        if is_positions(scene):
            scene = history_columns(scene, time_s, self.features.window.rate_hz)
        elif time_s is not None:
            raise InputError("time_s is for an array of positions. Tables and scenes have times.")
        if not isinstance(scene, Scene):
            scenes = self.read_scenes(scene, at=at, map=map, columns=columns, units=units)
            if len(scenes) > 1:
                raise InputError(
                    f"The table holds {len(scenes):,} scenes. Select one, or forecast them all "
                    "with `model.forecast_scenes(model.read_scenes(table))`."
                )
            return next(self.forecast_scenes(scenes))
        if at is not None or columns or units:
            raise InputError("at, columns and units are for tables. A scene lists its targets.")
        if map is not None:
            seen_m = as_complex(scene.tracks.xy_m)[scene.tracks.valid]
            scene = dataclasses.replace(scene, road_map=map_near([seen_m], map))
        self._warn_of_no_map(f"Scene {scene.id}", bool(scene.road_map.layers))
        return next(self._at_rate_of(scene).forecast_scenes([scene]))

    def read_scenes(
        self,
        tracks: StrPath | Any,
        *,
        at: object = None,
        map: StrPath | RoadMap | None = None,
        columns: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> list[Scene]:
        """Returns the scenes of a table as `forecast_scenes` needs them.

        Args:
            tracks: A CSV or Parquet file, a pandas, Polars or Arrow table, or a dict of columns.
            at: The present, written as the table's times are. By default each scene's last time.
            map: A GeoJSON file, or a `RoadMap`.
            columns: The table's name for a column, where it is unusual: `{"x": "east"}`.
            units: Those that are not seconds, metres and radians: `{"time": "ms"}`.
        """
        self._refuse_oracle()
        scenes = table.read_scenes(
            tracks,
            at=at,
            map=map,
            columns=columns,
            units=units,
            rate_hz=self.scene_rate_hz,
            past_s=self.past_s,
        )
        self._warn_of_no_map("The table", bool(scenes[0].road_map.layers))
        return scenes

    def stream(
        self,
        map: StrPath | RoadMap | None = None,
        *,
        columns: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> Stream:
        """Compiles the model, and returns a stream to feed frame by frame. See `read_scenes`."""
        self._refuse_oracle()
        self._warn_of_no_map("The stream", bool(map.layers if isinstance(map, RoadMap) else map))
        return Stream(self, map, columns, units)

    def going_live(self) -> Self:
        """Returns the forecaster that a new stream is to keep, with whatever memory it needs."""
        return self

    def inputs(self, scene: Scene) -> dict[str, np.ndarray]:
        """Returns the arrays that an export's StableHLO takes, with a row for each target."""
        examples = self._at_rate_of(scene)._examples_of(scene)
        return by_name(build_batch(examples, self.features).inputs)

    def forecast_scenes(self, scenes: Iterable[Scene]) -> Iterator[SceneForecast]:
        """Forecasts a stream of scenes, filling each batch from as many as it takes."""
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

    def _refuse_oracle(self) -> None:
        if self.reads_future:
            raise InputError(
                f"{self.name} reads the true future, which only prepared data has. Choose another "
                "model, such as constant-velocity."
            )

    def _warn_of_no_map(self, subject: str, has_map: bool) -> None:
        if self.features.reads_map and not has_map:
            logger.warning(f"{subject} has no map, so {self.name} forecasts on an empty one.")

    def _at_rate_of(self, scene: Scene) -> Self:
        past_s = scene.time_s[: scene.targets[:, 1].max(initial=0) + 1]
        own_hz = self.features.window.rate_hz
        rate_hz = 1 / float(np.median(np.diff(past_s))) if len(past_s) > 1 else own_hz
        # Real clocks jitter, and interpolating between frames that nearly fit would only blur them.
        return dataclasses.replace(
            self, input_rate_hz=None if 0.85 < own_hz / rate_hz < 1.15 else rate_hz
        )

    def _examples_of(self, scene: Scene) -> list[Example]:
        if not len(scene.targets):
            raise InputError(f"Scene {scene.id} has no targets. List whom to forecast.")
        stride = self.scene_rate_hz / self.features.window.rate_hz
        return [Example(scene, a, frame, stride=stride) for a, frame in scene.targets.tolist()]

    def _forecast_examples(self, examples: Iterator[Example]) -> Iterator[Forecast]:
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
        order = order_modes(forecast, "probability") if forecast.order is None else forecast.order
        return Forecast(xy_m, forecast.logits, order, covariance_m2=spread)
