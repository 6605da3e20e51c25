"""Replays sites once through a frozen model, so that the small network can train on arrays."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import mfjax
from benchmarks.general.places import with_noise
from benchmarks.places import sites
from input_pipeline.sites.memory import Precedents, SiteMemory
from input_pipeline.sites.replay import replayed
from input_pipeline.sites.sightings import FUTURE_S, Targets, positions_at
from input_pipeline.target_groups import stands_still
from mfjax.inference.drafts import as_float_pairs, draft_of
from mfjax.layers.site_attention import Draft

WORLDS = 150
_MOST_OF_A_SITE = {"campus": 150, "walks": 800, "cities": 3000}


class Examples(NamedTuple):
    draft: Draft
    near: Precedents
    true_m: np.ndarray
    watched_s: np.ndarray
    track: np.ndarray  # A number that one road user's examples share.

    def at(self, rows) -> "Examples":
        return jax.tree.map(lambda array: array[rows], self)


def joined(parts: Iterable[Examples]) -> Examples:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def examples_of(model: mfjax.Forecaster, site: sites.Site, seen: sites.Site = ()) -> Examples:
    """The model and the memory are given `seen`, and the truth is that of `site`."""
    model = sites.as_given(model, site)
    memory, parts, numbers, earlier = SiteMemory(), [], {}, None
    for scene, forecast in zip(site, model.forecast_scenes(seen or site), strict=True):
        targets = Targets.of(forecast.scene)
        if earlier:
            memory.watch(earlier, scene.time_s[0])
        near, earlier = replayed(memory, forecast.scene, targets), forecast.scene
        times_s = np.minimum(targets.time_s[:, None] + FUTURE_S, scene.time_s[-1])
        true_m = positions_at(scene, scene.targets[:, :1], times_s) - targets.origin_m[:, None]
        true_m = as_float_pairs(true_m * targets.direction.conj()[:, None])
        tracks = np.array([numbers.setdefault(id, len(numbers)) for id in targets.ids])
        watched_s = targets.time_s - memory.start_s
        part = Examples(draft_of(forecast, targets), near, true_m, watched_s, tracks)
        parts.append(part)
    return joined(parts)


def sources_of(model: mfjax.Forecaster, stores: Path, with_real: bool) -> dict[str, Examples]:
    """A real site is replayed several times, with other flaws each time."""
    simulated, real = sites.simulated(stores, WORLDS), sites.real(stores) if with_real else {}
    sources = {name: training_examples(model, some, 250) for name, some in simulated.items()}
    for name, some in real.items():
        some = some if name == "cities" else [way for x in some for way in sites.both_ways(x)]
        sources[name] = training_examples(model, some * 2, _MOST_OF_A_SITE[name])
    return sources


def training_examples(model, each: Iterable[sites.Site], most: int, seed: int = 0) -> Examples:
    """Takes up to `most` of each site, and shows it in some of the ways that users' tracks come."""
    rng, parts = np.random.default_rng(seed), []
    for site in each:
        if not (site := _thinned(site, most, rng)):
            continue
        seen = sites.without_map(site) if rng.random() < 0.65 else site
        if rng.random() < 0.25:
            seen = list(sites.with_wrong_tracks(seen, rng.uniform(0, 0.3), rng))
        if rng.random() < 0.35:
            deviation_m = 0.25 * rng.random() ** 2
            seen = [with_noise(scene, deviation_m, rng) for scene in seen]
        if rng.random() < 0.15:
            seen = [*map(_without_classes, seen)]
        parts.append(examples_of(model, site, seen))
    examples = joined(parts)
    return examples.at(
        examples.near.valid.any(axis=1) & np.isfinite(examples.true_m).all(axis=(1, 2))
    )


def _thinned(site: sites.Site, most: int, rng: np.random.Generator) -> sites.Site:
    """Drops whole presents, which is where the time goes, and most of those who stand still."""
    share, kept = most / max(sum(len(scene.targets) for scene in site), 1), []
    for scene in site:
        is_kept = (rng.random(len(scene.time_s)) < 1.5 * share)[scene.targets[:, 1]]
        is_kept &= ~stands_still(scene) | (rng.random(len(is_kept)) < 0.3)
        targets = scene.targets[is_kept] if is_kept.any() else scene.targets[:1]
        kept.append(dataclasses.replace(scene, targets=targets))
    return kept


def _without_classes(scene: mfjax.Scene) -> mfjax.Scene:
    classes = np.zeros_like(scene.tracks.classes)
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, classes=classes))
