"""Adaptation on prepared data: which scenes support a domain, and in which order scenes replay."""

import dataclasses
import logging
from typing import Any, NamedTuple

import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.sites.replay import recording_of
from input_pipeline.store.reader import Selection, Where
from input_pipeline.tasks import DOMAIN_TAG, Support
from mfjax.inference.adaptation import DOMAIN_EXAMPLES, NO_WEIGHTS, default_support
from mfjax.inference.forecaster import Forecaster
from mfjax.inference.site_adaptation import SiteAdaptation

logger = logging.getLogger(__name__)

_LEAST_SCENES, _MAX_SHARE_SET_ASIDE = 8, 0.25


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """The options of `evaluate` and `predict`, as docs/how-to/adapt.md describes them."""

    adapt_steps: int = 0
    support: Support | None = None
    online: bool = False
    step_size: float | None = None
    support_split: str | None = None
    support_scenes: int | None = None

    def __post_init__(self) -> None:
        if self.adapt_steps < 0:
            raise InputError(f"--adapt-steps must be 0 or more, not {self.adapt_steps}.")
        if self.support_scenes is not None and self.support_scenes < 1:
            raise InputError(f"--support-scenes must be 1 or more, not {self.support_scenes}.")
        if not self.adapt_steps and any(dataclasses.astuple(self)):
            logger.warning("Nothing adapts without --adapt-steps above 0.")

    def kind(self, model: Forecaster) -> Support:
        is_domain = self.support_split or self.support_scenes
        if is_domain and self.support not in (None, "domain"):
            raise InputError("Only a domain has support scenes. Give --support domain with them.")
        if model.trained is None:
            raise InputError(f"{model.name} {NO_WEIGHTS}")
        return "domain" if is_domain else self.support or default_support(model.trained)

    def applied(self, model: Forecaster, scenes: Selection | None = None) -> Forecaster:
        if not self.adapt_steps:
            return model
        return model.with_adaptation(
            self.adapt_steps,
            support=self.kind(model),
            scenes=scenes,
            online=self.online,
            step_size=self.step_size,
        )


class EvaluationSetup(NamedTuple):
    """A model ready to forecast, the scenes to give it, and how it adapts, if it does."""

    forecaster: Forecaster
    scenes: Selection
    adaptation: dict[str, Any]


def set_up_adaptation(
    model: Forecaster, scenes: Selection, where: Where, options: Adaptation
) -> EvaluationSetup:
    """Scenes that a domain takes for its support are no longer among those returned."""
    support = None
    adaptation: dict[str, Any] = {}
    if options.adapt_steps:
        kind = options.kind(model)
        adaptation = {"steps": options.adapt_steps, "support": kind, "online": options.online}
        if kind == "domain":
            support = domain_support(scenes, where, options.support_split, options.support_scenes)
            scenes = without(scenes, support)
            ids = [entry.id for entry in support.entries.values()]
            adaptation |= {"support_split": support.split, "support_scenes": ids}
    model = options.applied(model, support)
    if model.is_online:
        scenes = _in_time_order(scenes, isinstance(model.adaptation, SiteAdaptation))
    return EvaluationSetup(model, scenes, adaptation)


def domain_support(
    scored: Selection, where: Where, split: str | None, count: int | None
) -> Selection:
    """Returns a seeded few scenes of `split`, from the locations of those to be scored.

    By default they are from `train` if it has those locations, and else from the scored split.
    """
    store = scored.store
    if split is None and "train" in store.splits:
        found = _local(store.select("train").matching(where, may_be_empty=True), scored)
        pool = found or scored
    else:
        pool = scored if split is None else store.select(split, where)
        pool = _local(pool, scored) or pool
    is_scored = pool.split == scored.split
    if count is None:
        most = int(_MAX_SHARE_SET_ASIDE * len(pool)) if is_scored else len(pool)
        count = max(min(len(seeded_few(pool)), most), 1)
    if count > len(pool) - is_scored:
        raise InputError(
            f"{store.path}: {pool.split} has {len(pool)} such scene(s), too few for a support of "
            f"{count}{' and one to score' if is_scored else ''}. Lower --support-scenes, or give "
            "another --support-split."
        )
    aside = ", which are left out of those forecast" if is_scored else ""
    logger.info(f"Adapting to {count} labelled scene(s) of {pool.split}{aside}.")
    return seeded_few(pool, count)


def seeded_few(scenes: Selection, count: int | None = None, seed: int = 0) -> Selection:
    """By default there are 8, or as many more as it takes to fill a domain's support."""
    places = np.random.default_rng(seed).permutation(len(scenes))
    enough = int(scenes.examples_per_scene[places].cumsum().searchsorted(DOMAIN_EXAMPLES)) + 1
    return scenes.at(places[: count or max(enough, _LEAST_SCENES)].tolist())


def without(scenes: Selection, support: Selection) -> Selection:
    """Goes by digests, since two splits may hold the same scene."""
    taken = set(support.targets_digests)
    kept = [place for place, digest in enumerate(scenes.targets_digests) if digest not in taken]
    if not kept:
        raise InputError(
            f"{scenes.store.path}: every scene of {scenes.split} is in the support, so none is "
            "left to forecast. Lower --support-scenes."
        )
    return scenes.at(kept)


def _local(pool: Selection, scored: Selection) -> Selection:
    locations = {entry.tags.get(DOMAIN_TAG) for entry in scored.entries.values()}
    tags = (entry.tags.get(DOMAIN_TAG) for entry in pool.entries.values())
    return pool.at([place for place, tag in enumerate(tags) if tag in locations])


def _in_time_order(scenes: Selection, by_recording: bool) -> Selection:
    starts = [(recording_of(scene.tags) * by_recording, scene.time_s[0]) for scene in scenes]
    if by_recording and not any(name for name, _ in starts):
        logger.warning("No scene is part of a longer recording, so --online has nothing to carry.")
    return scenes.at(sorted(range(len(starts)), key=starts.__getitem__))
