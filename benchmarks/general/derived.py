"""The stores that are made from other stores. Each keeps its source's scenes in their order."""

import dataclasses
import functools
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general.smoothing import RATE_HZ, smoothed
from benchmarks.general.variation import varied
from input_pipeline.readers.own import FORMAT
from input_pipeline.source import SceneJob, Source
from input_pipeline.store.writer import write_store

_TRAIN = {"train": "train"}  # Each new split, and the one that it is made from.


def derive_all(stores: Path) -> None:
    def derive(name, source, change, splits=_TRAIN, rate_hz=RATE_HZ):
        if not (stores / name / "mfjax.json").exists():
            _write(mfjax.Store(stores / source), change, splits, rate_hz, stores / name)

    from_2_hz = functools.partial(smoothed, rate_hz=2, span_s=0.2)
    derive("nuscenes-movers", "nuscenes", _as_movers, rate_hz=2)
    derive("nuscenes-smooth", "nuscenes-movers", from_2_hz)
    derive("streets-smooth", "streets", from_2_hz)
    derive("argoverse1-smooth", "argoverse1", _as_smooth_cars)
    derive("argoverse1-more-smooth", "argoverse1-more", _as_smooth_cars)
    derive("varied-worlds", "sumo-worlds", _varied, splits={"train": "train", "val": "val"})
    derive("sind-xian", "sind", lambda scene: scene, splits={"train": "val"})


def _write(store: mfjax.Store, change: Callable, splits: dict, rate_hz: float, out: Path) -> None:
    cities = {}
    if store.benchmark.name == "argoverse1":  # Its scenes share their cities' maps.
        firsts = (store.select("train", f"location={city}")[0] for city in ("MIA", "PIT"))
        cities = {scene.tags["location"]: scene.road_map for scene in firsts}

    def job(scene):
        if city := scene.tags["location"] if cities else "":
            scene = dataclasses.replace(scene, road_map=mfjax.RoadMap())
        return SceneJob(functools.partial(change, scene), shared_map=city)

    window = dataclasses.replace(store.benchmark.window, rate_hz=rate_hz)
    source = Source(
        benchmark=dataclasses.replace(store.benchmark, name=FORMAT, window=window),
        splits={name: map(job, store.select(split)) for name, split in splits.items()},
        shared_maps=cities,
    )
    write_store(source, out, {"format": FORMAT}, workers=1, overwrite=False)


def _varied(scene: mfjax.Scene) -> mfjax.Scene:
    return varied(scene, np.random.default_rng(zlib.crc32(scene.id.encode())))


def _as_movers(scene: mfjax.Scene) -> mfjax.Scene:
    """The nuScenes extract lists no parked car."""
    return dataclasses.replace(scene, tags={**scene.tags, "agents": "movers"})


def _as_smooth_cars(scene: mfjax.Scene) -> mfjax.Scene:
    """Argoverse 1 has no classes, but its target and its first track, the recorder, are cars."""
    ((agent, frame),) = scene.targets.tolist()
    cars = [agent, 0] if agent and scene.tracks.valid[0].all() else [agent]
    classes = scene.tracks.classes.copy()
    classes[cars] = mfjax.AgentClass.CAR
    tracks = dataclasses.replace(scene.tracks, classes=classes)
    targets = np.array([(car, frame) for car in cars])
    return smoothed(dataclasses.replace(scene, tracks=tracks, targets=targets), RATE_HZ, 0.35)
