"""`Forecaster`: scenes in, world-frame forecasts out, for trained and physics models alike."""

import collections
import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
import scipy.special

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch, Example, build_batch
from input_pipeline.features.observation import TargetFrame
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.scene import Scene
from mfjax.forecast import Forecast, SceneForecast
from mfjax.mode_order import order_modes

logger = logging.getLogger(__name__)

_TargetForecast = tuple[np.ndarray, np.ndarray, np.ndarray]  # Positions, logits and order.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forecaster:
    """A model, with the features that it reads.

    Attributes:
        apply: The compiled model. It always gets `batch_size` rows, so it compiles once.
        reads_future: True of the physics oracle alone.
        trained_on: The `targets_digest` of each scene that shaped the model's weights.
        map_layers: Those of the data that it was trained on.
    """

    name: str
    features: FeatureSpec
    apply: Callable[[Batch], Forecast]
    batch_size: int = 64
    reads_future: bool = False
    trained_on: frozenset[str] = frozenset()
    map_layers: tuple[str, ...] | None = None

    def __call__(self, scene: Scene) -> SceneForecast:
        """Forecasts every target of a scene that is sampled at the model's rate."""
        past_s = scene.time_s[: scene.targets[:, 1].max(initial=0) + 1]
        rate_hz = self.features.window.rate_hz
        if len(past_s) > 1 and not 0.7 < (step_s := np.median(np.diff(past_s))) * rate_hz < 1.4:
            raise InputError(
                f"Scene {scene.id} has frames {step_s:g} s apart, and {self.name} reads "
                f"{rate_hz:g} a second. Resample the scene to that rate."
            )
        if self.features.raster and not scene.road_map.layers:
            logger.warning(
                f"Scene {scene.id} has no map, so {self.name} forecasts on an empty one."
            )
        return next(self.forecast_scenes([scene]))

    def forecast_scenes(self, scenes: Iterable[Scene]) -> Iterator[SceneForecast]:
        """Forecasts a stream of scenes, filling each batch from as many as it takes."""
        # Not `itertools.tee`, which keeps dozens of scenes that both sides are done with.
        waiting: collections.deque[Scene] = collections.deque()

        def examples() -> Iterator[Example]:
            for scene in scenes:
                if not len(scene.targets):
                    raise InputError(f"Scene {scene.id} has no targets. List whom to forecast.")
                waiting.append(scene)
                yield from (Example(scene, *target) for target in scene.targets.tolist())

        outputs = self._forecast_examples(examples())
        for first in outputs:
            scene = waiting.popleft()
            yield self._in_world(scene, [first, *itertools.islice(outputs, len(scene.targets) - 1)])

    def _forecast_examples(self, examples: Iterator[Example]) -> Iterator[_TargetForecast]:
        running: Iterable[_TargetForecast] = ()
        while chunk := list(itertools.islice(examples, self.batch_size)):
            batch = build_batch(chunk, self.features, with_future=self.reads_future)
            started = _rows(self.apply(_padded(batch, self.batch_size)), len(chunk))
            # The device works on this batch while the last is read out and the next is built.
            yield from running
            running = started
        yield from running

    def _in_world(self, scene: Scene, outputs: list[_TargetForecast]) -> SceneForecast:
        local_m, logits, modes = (np.array(part) for part in zip(*outputs, strict=True))
        if not (np.isfinite(local_m).all() and np.isfinite(logits).all()):
            raise InputError(
                f"{self.name}: a forecast for scene {scene.id} is not finite. Check the scene for "
                "impossible positions, and the model's training for a loss that diverged."
            )
        probabilities = scipy.special.softmax(logits.astype(np.float64), axis=1)
        frames = (TargetFrame.of(scene, *target) for target in scene.targets)
        paths = zip(frames, local_m, modes, strict=True)
        return SceneForecast(
            scene=scene,
            rate_hz=self.features.window.rate_hz,
            xy_m=np.stack([frame.to_world(xy_m[order]) for frame, xy_m, order in paths]),
            modes=modes,
            probabilities=np.take_along_axis(probabilities, modes, axis=1),
        )


def _padded(batch: Batch, size: int) -> Batch:
    missing = size - len(batch.inputs.target.valid)
    if not missing:
        return batch
    return jax.tree.map(lambda x: np.concatenate([x, x[:1].repeat(missing, axis=0)]), batch)


def _rows(forecast: Forecast, count: int) -> Iterator[_TargetForecast]:
    order = order_modes(forecast, "probability") if forecast.order is None else forecast.order
    parts = jax.device_get((forecast.xy_m, forecast.logits, order))
    yield from itertools.islice(zip(*parts, strict=True), count)
