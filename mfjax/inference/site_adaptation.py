"""Adaptation by watching a site: no gradient steps, but a memory of what its road users did."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.scene import Scene
from input_pipeline.sites.memory import Precedents, SiteMemory
from input_pipeline.sites.replay import follows, presents, replayed
from input_pipeline.sites.sightings import FUTURE_S, Targets
from mfjax._programs.jit import stored_jit
from mfjax.data.calibration import Calibration, kinds_of
from mfjax.data.forecast import SceneForecast
from mfjax.inference.batches import in_parts
from mfjax.inference.drafts import draft_of, revised
from mfjax.inference.track_record import TrackRecord
from mfjax.inference.trained import TrainedModel
from mfjax.layers.site_attention import Draft, Revision, SiteAttention
from mfjax.models.general import GeneralConfig
from mfjax.runs import site_weights

TABLE_LOOKBACK_S = 300.0
_TARGETS_AT_ONCE = 32
_CAUTION = 0.85  # A new site is less like those of training than they are like each other.


class WatchedSite:
    """All that has been learnt of one site."""

    def __init__(self, calibration: Calibration | None):
        self.memory, self.record = SiteMemory(), TrackRecord(calibration)

    def watch(self, scene: Scene, until_s: float, is_last_look: bool = False) -> None:
        self.memory.watch(scene, until_s)
        self.record.watch(scene, until_s, is_last_look)


@dataclasses.dataclass(frozen=True, eq=False)
class SiteAdaptation:
    """Revises a frozen model's forecasts with `SiteAttention`.

    Attributes:
        online: Whether what it has seen goes on from one part of a recording to the next.
        lookback_s: How much of a table it reads, before the model's own history.
        site: A stream's, which outlives each call.
    """

    params: Any = dataclasses.field(repr=False)
    online: bool
    lookback_s: float
    site: WatchedSite | None = None

    @staticmethod
    def suits(trained: TrainedModel) -> bool:
        """Whether the model is like those whose forecasts the attention has learnt to revise."""
        config = trained.config
        is_general = isinstance(config.model, GeneralConfig) and config.meta is None
        return is_general and config.features.spec.window.future_s == FUTURE_S[-1]

    @classmethod
    def of(cls, folder: Path | None, online: bool, lookback_s: float | None) -> Self:
        if lookback_s is not None and not 0 < lookback_s < np.inf:
            raise InputError(f"lookback_s must be above 0, not {lookback_s}.")
        params = jax.device_put(site_weights.read(folder), jax.local_devices()[0])
        return cls(params, online, TABLE_LOOKBACK_S if lookback_s is None else lookback_s)

    def for_streaming(self, calibration: Calibration | None) -> Self:
        return dataclasses.replace(self, lookback_s=0, site=WatchedSite(calibration))

    def forecast(self, frozen: Iterable[SceneForecast]) -> Iterator[SceneForecast]:
        """Takes forecasts that have a step at each tick."""
        site, earlier = self.site, None
        for forecast in frozen:
            scene = forecast.scene
            if site and earlier and self.online and follows(scene, earlier):
                site.watch(earlier, scene.time_s[0], is_last_look=True)
            else:
                site = self.site or WatchedSite(forecast.calibration)
            yield self._adapted(forecast, site)
            earlier = scene

    def _adapted(self, frozen: SceneForecast, site: WatchedSite) -> SceneForecast:
        scene, targets, record = frozen.scene, Targets.of(frozen.scene), site.record
        inputs = draft_of(frozen, targets), replayed(site.memory, scene, targets)
        revision = in_parts(functools.partial(_revise, self.params), inputs, _TARGETS_AT_ONCE)
        adapted = revised(frozen, targets, revision)

        is_trusted, scales = np.ones(len(scene.targets), bool), {}
        kinds = kinds_of(scene)
        for time_s, rows in presents(targets):
            record.watch(scene, time_s)
            if record.is_due(time_s):
                record.note(frozen, adapted, rows, kinds[rows])
            is_trusted[rows] = record.is_trusted(kinds[rows])
            scales[time_s] = np.exp(record.log_scales)
        if not is_trusted.all():
            adapted = revised(frozen, targets, Revision(*((x.T * is_trusted).T for x in revision)))
        calibration = frozen.calibration and dataclasses.replace(frozen.calibration, scales=scales)
        return dataclasses.replace(adapted, calibration=calibration)


@stored_jit
def _revise(params: Any, inputs: tuple[Draft, Precedents]) -> Any:
    revision: Any = SiteAttention().apply({"params": params}, *inputs)
    return jax.tree.map(lambda part: _CAUTION * part, revision)
