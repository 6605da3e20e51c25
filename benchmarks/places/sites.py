"""The sites, each as the parts of one recording in time order, and the flaws that they get."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general.places import every_road_user, with_noise
from benchmarks.places import drawn
from input_pipeline.sites.replay import recording_of

Site = list[mfjax.Scene]

# Each one's store, and a part of its recording's name.
HELD_OUT = {
    "Braunschweig junction": ("dlr-ut", ""),
    "Karlsruhe junction": ("taf-bw", "2020"),
    "Motorway": ("motorway", ""),
    "Xi'an crossings": ("sind", "Xi'an"),
    "ETH entrance": ("eth-ucy", "biwi_eth"),
    "Hotel pavement": ("eth-ucy", "biwi_hotel"),
}
_VALIDATION_CAMPUS, _VALIDATION_CITY = ("gates_video2", "hyang_video12"), "singapore-queenstown"
_CLIPS_APART_S = 15  # Those of a SUMO world.


def recordings(stores: Path, name: str, part: str = "", split: str | None = None) -> list[Site]:
    store, found = mfjax.Store(stores / name), {}
    for each in [split] if split else store.splits:
        for scene in every_road_user(store.select(each), store.benchmark.window.rate_hz):
            if part in recording_of(scene.tags):
                found.setdefault(recording_of(scene.tags), []).append(scene)
    return [sorted(site, key=lambda scene: scene.time_s[0]) for site in found.values()]


def held_out(stores: Path, name: str) -> Site:
    [site] = recordings(stores, *HELD_OUT[name])
    return site


def simulated(stores: Path, worlds: int, is_validation: bool = False) -> dict[str, Iterable[Site]]:
    clips = mfjax.Store(stores / "sumo-worlds").select("val" if is_validation else "train")
    by_world = itertools.groupby(clips, lambda scene: scene.tags["world"])
    sumo = (_in_turn(list(every_road_user(own, 10)), _CLIPS_APART_S) for _, own in by_world)
    seeds = range(10**6 * is_validation, 10**6 * is_validation + worlds)
    sites = (list(every_road_user([drawn.site(seed)], drawn.RATE_HZ)) for seed in seeds)
    return {"sumo": itertools.islice(sumo, worlds), "drawn": sites}


def real(stores: Path, is_validation: bool = False) -> dict[str, list[Site]]:
    """None is held out. A nuScenes map is a site, with its scenes played one after another."""
    campus = [
        site
        for site in recordings(stores, "campus")
        if recording_of(site[0].tags).endswith(_VALIDATION_CAMPUS) == is_validation
    ]
    cities = {}
    for scene in every_road_user(mfjax.Store(stores / "nuscenes").select("train"), 2):
        if (scene.tags["location"] == _VALIDATION_CITY) == is_validation:
            cities.setdefault(scene.tags["location"], []).append(scene)
    if is_validation:
        walks = recordings(stores, "eth-ucy", "zara01") + recordings(
            stores, "eth-ucy", "students003"
        )
    else:
        walks = recordings(stores, "walkways") + recordings(stores, "sind", "Changchun")
    cities = [_in_turn(own, 30) for own in cities.values()]
    return {"campus": campus, "walks": walks, "cities": cities}


def _in_turn(scenes: Site, apart_s: float) -> Site:
    return [
        dataclasses.replace(
            scene,
            time_s=scene.time_s - scene.time_s[0] + number * apart_s,
            tags={**scene.tags, "recording": scenes[0].id},
        )
        for number, scene in enumerate(scenes)
    ]


def as_given(model: mfjax.Forecaster, site: Site) -> mfjax.Forecaster:
    """Returns the model for the site's rate, with a step at each half second."""
    return dataclasses.replace(model.at_rate(2), input_rate_hz=1 / np.diff(site[0].time_s).mean())


def both_ways(site: Site) -> list[Site]:
    """Makes more of few walkers: every frame is a present, and time also runs backwards."""
    backwards = []
    for scene in site[::-1]:
        tracks = dataclasses.replace(
            scene.tracks,
            xy_m=scene.tracks.xy_m[:, ::-1],
            valid=(valid := scene.tracks.valid[:, ::-1]),
        )
        scene = dataclasses.replace(
            scene, time_s=-scene.time_s[::-1], tracks=tracks, targets=np.argwhere(valid)
        )
        backwards.append(with_noise(scene, 0.0, np.random.default_rng(0)))  # For its headings.
    return [[*map(_at_every_frame, each)] for each in (site, backwards)]


def _at_every_frame(scene: mfjax.Scene) -> mfjax.Scene:
    valid, ahead = scene.tracks.valid, int(scene.time_s.searchsorted(scene.time_s[0] + 5.99))
    return dataclasses.replace(scene, targets=np.argwhere(valid[:, :-ahead] & valid[:, ahead:]))


def without_map(site: Site) -> Site:
    return [dataclasses.replace(scene, road_map=mfjax.RoadMap()) for scene in site]


def with_wrong_tracks(site: Site, share: float, rng: np.random.Generator) -> Iterator[mfjax.Scene]:
    """Adds tracks that are no targets: copies of real ones that drift off, freeze or run back."""
    for scene in site:
        tracks = scene.tracks
        chosen = np.flatnonzero(rng.random(len(tracks.ids)) < share)
        xy_m, valid = tracks.xy_m[chosen], tracks.valid[chosen]
        for row, fault in enumerate(rng.integers(3, size=len(chosen))):
            if not len(seen := np.flatnonzero(valid[row])):
                continue
            late_s = np.maximum(scene.time_s - scene.time_s[start := rng.choice(seen)], 0)
            if fault == 0:
                xy_m[row] += late_s[:, None] * rng.normal(0, 2, 2)
            elif fault == 1:
                xy_m[row, start:] = xy_m[row, start]
            else:
                xy_m[row, start:] = 2 * xy_m[row, start] - xy_m[row, start:]
        arrays = {
            name: np.concatenate([array, xy_m if name == "xy_m" else array[chosen]])
            for name, array in vars(tracks).items()
            if isinstance(array, np.ndarray)
        }
        ids = (*tracks.ids, *(f"wrong-{scene.id}-{agent}" for agent in chosen))
        yield dataclasses.replace(scene, tracks=mfjax.Tracks(ids=ids, **arrays))
