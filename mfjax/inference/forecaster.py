"""`Forecaster`: a predictor that takes users' tracks, and makes variations of itself."""

import dataclasses
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import flax.linen as nn
import jax
import numpy as np
from numpy.typing import ArrayLike

from input_pipeline.aliases import with_aliases
from input_pipeline.errors import InputError
from input_pipeline.features.batch import build_batch
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.files import StrPath
from input_pipeline.geometry import as_complex
from input_pipeline.readers.table.maps import map_near
from input_pipeline.readers.table.present import read_with_lookback
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from input_pipeline.store.reader import Selection
from input_pipeline.tasks import Support
from mfjax.data.calibration import Calibration
from mfjax.data.forecast import SceneForecast
from mfjax.inference.adaptation import (
    DOMAIN_EXAMPLES,
    NO_WEIGHTS,
    TargetAdaptation,
    default_support,
)
from mfjax.inference.drafts import at_steps_of, likeliest_first, rate_to_revise
from mfjax.inference.positions import history_columns, is_positions
from mfjax.inference.predictor import Predictor
from mfjax.inference.site_adaptation import SiteAdaptation
from mfjax.inference.stablehlo import by_name
from mfjax.inference.stream import Stream
from mfjax.inference.trained import TrainedModel
from mfjax.inference.whole_scenes import WholeScenes
from mfjax.models.base import Variables
from mfjax.models.mode_selection import ModeOrder

logger = logging.getLogger(__name__)

_PIXELS_PER_BATCH = 2**20  # For each device. It keeps paper-size rasters within memory.


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class Forecaster(Predictor):
    """A model that takes tracks in the world frame, and returns forecasts in it.

    `mfjax.load` and `Forecaster.from_module` make one. `features` says which inputs it reads.

    Attributes:
        calibration: What `mfjax.calibrate` found. Other weights or modes drop it, and so do
            gradient steps.
    """

    calibration: Calibration | None = dataclasses.field(default=None, repr=False, compare=False)
    _folder: Path | None = dataclasses.field(default=None, repr=False, compare=False)

    @classmethod
    def from_module(
        cls,
        module: nn.Module,
        variables: Variables,
        features: FeatureSpec | None = None,
        *,
        name: str | None = None,
    ) -> Self:
        """Returns the forecaster of a Flax module, such as one that your own loop has trained.

        A module may draw from random streams of any name. When it forecasts, every example gets the
        same keys, so a forecast can be repeated and does not depend on its batch.

        Args:
            module: It is called as `module(inputs, training=False)`, and returns a `Forecast`.
            variables: All its collections, as `module.init` returns them.
            features: The inputs that it reads. By default `module.features`.
            name: What messages and reports call it. By default the name of its class.
        """
        trained = TrainedModel.from_module(module, variables, features)
        return cls._of(trained, name=name or type(module).__name__)

    @classmethod
    def _of(cls, trained: TrainedModel, **fields: Any) -> Self:
        spec, trained = trained.config.features.spec, trained.on_devices()
        pixels = spec.raster.shape[0] * spec.raster.shape[1] if spec.raster else 1
        on_each_device = min(max(_PIXELS_PER_BATCH // pixels, 1), cls.batch_size)
        return cls(
            features=spec,
            apply=trained.compiled(),
            whole_scenes=WholeScenes.of(trained),
            trained=trained,
            positions_at=trained.config.model.positions_at,
            batch_size=jax.local_device_count() * on_each_device,
            **fields,
        )

    @property
    def module(self) -> nn.Module | None:
        """The Flax module of a trained model. A physics model has None."""
        return self.trained.module if self.trained else None

    @property
    def variables(self) -> Variables | None:
        """What `module.apply` takes: `params`, and any other collections, such as `batch_stats`."""
        return jax.tree.map(lambda array: array, self.trained.variables) if self.trained else None

    def with_variables(self, variables: Variables) -> Self:
        """Returns the same forecaster with other variables, which have the shapes of its own."""
        trained = self._require_trained("has no variables to replace. Load a trained model.")
        return self._with_trained(trained.with_variables(variables))

    def with_mode_selection(
        self,
        order: ModeOrder | None = None,
        kept_modes: int | None = None,
        blend_modes: bool | None = None,
    ) -> Self:
        """Returns a forecaster that selects its modes otherwise. What is left out stays."""
        if (order, kept_modes, blend_modes) == (None, None, None):
            return self
        config, variables = self._require_trained(
            "has one mode, so there are none to choose. Name a trained model, or leave out "
            "--order, --kept-modes and --blend-modes."
        )
        model = config.model
        if blend_modes is None:
            blend_modes = model.blend_modes and order != "probability"
        kept_modes = model.kept_modes if kept_modes is None else kept_modes
        model = dataclasses.replace(
            model, order=order or model.order, kept_modes=kept_modes, blend_modes=blend_modes
        )
        return self._with_trained(TrainedModel(dataclasses.replace(config, model=model), variables))

    @with_aliases
    def with_adaptation(
        self,
        steps: int,
        *,
        support: Support | None = None,
        scenes: Iterable[Scene] | None = None,
        online: bool = False,
        step_size: float | None = None,
        support_size: int | None = None,
        lookback_s: float | None = None,
        inner_params: Sequence[str] | None = None,
    ) -> Self:
        """Returns a forecaster that takes `steps` gradient steps on a support set.

        What is left out is as in the model's meta-training, or else `meta`'s default.

        With `scene` support, `general-small` and other models of the preset `general` take no
        gradient steps: any number above 0 makes them attend to what earlier road users did at the
        same place. They do take steps if they were meta-trained, if their horizon is not 6 s, or if
        you give `step_size`, `support_size` or `inner_params`.

        Args:
            support: `history`, `agent`, `scene` or `domain`.
            scenes: A domain's labelled scenes. The model adapts to them here and now, once.
            online: Whether to go on from the weights of the present before, and not start afresh.
            step_size: Learnt step sizes are scaled with it.
            lookback_s: How far back the support reaches. A model that attends to its site reads
                this much of a table, by default 300 s, and all of a scene or a stream.
            inner_params: Patterns of the paths of the parameters that change.
        """
        trained = self._require_trained(NO_WEIGHTS)
        support = support or ("domain" if scenes is not None else default_support(trained))
        if (support == "domain") != (scenes is not None):
            raise InputError(
                "A domain's support is labelled scenes, and no other support takes any. Give "
                "`scenes` with support='domain', or neither."
            )
        if online and support == "domain":
            raise InputError("A domain is adapted to once. Go online with agent, scene or history.")
        asks_for_steps = (step_size, support_size, inner_params) != (None, None, None)
        if (
            steps > 0
            and support == "scene"
            and SiteAdaptation.suits(trained)
            and not asks_for_steps
        ):
            watching = SiteAdaptation.of(self._folder, online, lookback_s)
            return dataclasses.replace(self, adaptation=watching)
        sizes = {"step_size": step_size, "support_size": support_size, "lookback_s": lookback_s}
        adaptation = TargetAdaptation.of(
            trained, self.name, support, online, steps=steps, inner_params=inner_params, **sizes
        )
        if scenes is None or not steps:
            is_changed = steps or isinstance(self.adaptation, TargetAdaptation)
            kept = None if is_changed else self.calibration
            return dataclasses.replace(
                self, adaptation=adaptation if steps else None, calibration=kept
            )
        examples = [example for scene in scenes for example in self._examples_of(scene)]
        most = support_size or DOMAIN_EXAMPLES
        adapted = adaptation.fit(trained, examples, most, self.batch_size)
        seen = scenes.targets_digests if isinstance(scenes, Selection) else ()
        return dataclasses.replace(
            self._with_trained(adapted), adaptation=None, trained_on=self.trained_on.union(seen)
        )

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
        return next(self.forecast_scenes([scene]))

    def forecast_scenes(self, scenes: Iterable[Scene]) -> Iterator[SceneForecast]:
        """Yields a forecast for each scene, filling each batch from as many as it takes."""
        if isinstance(self.adaptation, SiteAdaptation):
            yield from self._forecast_at_site(self.adaptation, scenes)
            return
        for forecast in super().forecast_scenes(scenes):
            yield dataclasses.replace(forecast, calibration=self.calibration)

    def for_streaming(self) -> Self:
        if isinstance(watching := self.adaptation, SiteAdaptation):
            return dataclasses.replace(self, adaptation=watching.for_streaming(self.calibration))
        return super().for_streaming()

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
            map: A map's file, or a `RoadMap`.
            columns: The table's name for a column, where it is unusual: `{"x": "east"}`.
            units: The units that are not seconds, metres and radians: `{"time": "ms"}`.
        """
        self._refuse_oracle()
        past_s, lookback_s = self.past_s, 0.0
        if isinstance(self.adaptation, SiteAdaptation):
            past_s, lookback_s = self.features.window.history_s, self.adaptation.lookback_s
        scenes = read_with_lookback(
            tracks, at, map, columns, units, self.scene_rate_hz, past_s, lookback_s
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

    def inputs(self, scene: Scene) -> dict[str, np.ndarray]:
        """Returns the arrays that an export's StableHLO takes, with a row for each target."""
        return by_name(build_batch(self._examples_of(scene), self.features).inputs)

    def _forecast_at_site(
        self, watching: SiteAdaptation, scenes: Iterable[Scene]
    ) -> Iterator[SceneForecast]:
        assert self.trained
        output = self.output_window
        frozen = dataclasses.replace(self, adaptation=None).at_rate(rate_to_revise(output))
        for forecast in watching.forecast(frozen.forecast_scenes(scenes)):
            forecast = at_steps_of(output, forecast)
            is_by_odds = self.trained.config.model.order == "probability"
            yield likeliest_first(forecast) if is_by_odds else forecast

    def _require_trained(self, otherwise: str) -> TrainedModel:
        if self.trained is None:
            raise InputError(f"{self.name} {otherwise}")
        return self.trained

    def _with_trained(self, trained: TrainedModel) -> Self:
        trained = trained.on_devices()
        return dataclasses.replace(
            self,
            apply=trained.compiled(),
            whole_scenes=WholeScenes.of(trained),
            trained=trained,
            calibration=None,
        )

    def _refuse_oracle(self) -> None:
        if self.reads_future:
            raise InputError(
                f"{self.name} reads the true future, which only prepared data has. Choose another "
                "model, such as constant-velocity."
            )

    def _warn_of_no_map(self, subject: str, has_map: bool) -> None:
        if self.features.reads_map and not has_map:
            logger.warning(f"{subject} has no map, so {self.name} forecasts on an empty one.")
