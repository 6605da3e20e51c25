"""The parts of `sumo-worlds` that need no SUMO. The rest is in tests/peers."""

import dataclasses
import functools
import importlib.util
import os

import numpy as np
import pytest

from input_pipeline import worlds
from input_pipeline.errors import InputError
from input_pipeline.geometry import as_complex
from input_pipeline.readers import open_source
from input_pipeline.scene import AgentClass
from input_pipeline.source import SceneJob
from input_pipeline.store.writer import write_store
from input_pipeline.worlds import motion, open_spaces, programs
from input_pipeline.worlds.demand import Halt, Trip
from input_pipeline.worlds.road_users import Body
from input_pipeline.worlds.signals import drift, smoothed

OPEN_WORLD = worlds.KINDS.index(worlds.OPEN_SPACE)


def refined(speed_mps, place_at, halt=None):
    """Refines a car's log, as SUMO would give it for these speeds along a path."""
    driven_m = np.cumsum(speed_mps) * motion.STEP_S
    log = motion.Log(np.arange(len(driven_m)) * motion.STEP_S, place_at(driven_m), speed_mps)
    trip = Trip("car", 0, Body(AgentClass.CAR, 4.0, 1.8), "", halt)
    return motion.refine(np.random.default_rng(0), trip, log)


def stop_and_go_mps():
    return np.interp(np.arange(200) * motion.STEP_S, [5, 10, 30, 35], [8, 0, 0, 8])


def test_a_right_angle_becomes_a_bend_that_the_body_follows():
    car = refined(np.full(150, 3.0), lambda m: np.minimum(m, 45) + 1j * np.maximum(m - 45, 0))
    steps_m = np.diff(car.centre_m)
    assert len(steps_m) > 290
    assert abs(np.diff(steps_m)).max() * 100 < 3.5  # The corner itself would give 42 m/s².
    assert abs(np.angle(steps_m / car.forward[1:])).max() < 0.25
    np.testing.assert_allclose(np.angle(car.forward[[0, -1]]), [0, np.pi / 2], atol=0.1)


def test_a_waiting_car_stands_half_a_length_behind_its_bumper_despite_a_sidestep():
    sidestep_m = 3j * (abs(np.arange(200) - 100) < 25)
    car = refined(stop_and_go_mps(), lambda m: m + sidestep_m)
    waiting_m = car.centre_m[140:260]
    assert abs(waiting_m - waiting_m[0]).max() < 1e-3
    assert waiting_m[0] == pytest.approx(5 * 8 + 5 * 4 + 0.8 - 2, abs=0.6)


def test_a_car_that_parks_steers_to_the_right_and_back():
    car = refined(stop_and_go_mps(), lambda m: m + 0j, Halt(60.8 + 0j, 2.7))
    np.testing.assert_allclose(car.centre_m.imag[[0, 200, -1]], [0, -2.7, 0], atol=0.6)
    assert abs(np.angle(car.forward[200])) < 0.05


def test_a_track_ends_before_an_emergency_stop():
    car = refined(np.where(np.arange(150) < 100, 15.0, 0), lambda m: m + 0j)
    assert 17 < len(car.centre_m) / 10 < 19.5


def test_smoothing_keeps_a_steady_speed_at_both_ends():
    np.testing.assert_allclose(smoothed(3.0 * np.arange(9), 5), 3.0 * np.arange(9), atol=1e-9)


def test_drift_has_the_variance_and_memory_of_an_ornstein_uhlenbeck_process():
    noise = drift(np.random.default_rng(0), (4000, 60), 20.0)
    assert noise.var() == pytest.approx(1, abs=0.05)
    assert (noise[:, 10] * noise[:, 30]).mean() == pytest.approx(np.exp(-1), abs=0.05)


@pytest.mark.parametrize("miss_m", [0.05, -0.2])
def test_two_walkers_who_meet_head_on_step_aside_and_walk_on(miss_m):
    course = np.array([[1 + 0j], [-1]]).repeat(200, axis=1)
    start_m, alone = np.array([-10, 10 + 1j * miss_m]), np.zeros(2, bool)
    crowd = open_spaces._Crowd(np.arange(2), alone, start_m, 0 * start_m, course, abs(course) * 1.3)
    centre_m, velocity_mps = open_spaces._walk(crowd)
    assert abs(centre_m[0] - centre_m[1]).min() > 0.6
    np.testing.assert_allclose(velocity_mps[:, -1], [1.3, -1.3], atol=0.01)


def test_an_open_space_has_no_map_and_repeats_for_its_seed():
    scenes = worlds.simulate(3, OPEN_WORLD)
    other, again = worlds.simulate(4, OPEN_WORLD), worlds.simulate(3, OPEN_WORLD)
    assert again is not scenes
    np.testing.assert_array_equal(again[5].tracks.xy_m, scenes[5].tracks.xy_m)
    assert not np.array_equal(other[5].tracks.xy_m, scenes[5].tracks.xy_m)
    assert not any(scene.road_map.layers for scene in scenes)
    walks_m = [s.tracks.xy_m[s.tracks.classes == AgentClass.PEDESTRIAN] for s in scenes]
    speeds_mps = abs(np.diff(as_complex(np.concatenate(walks_m)))) * 10
    assert 1.1 < np.median(speeds_mps) < 1.5
    assert 0.02 < (speeds_mps < 0.15).mean() < 0.5


def test_no_world_is_in_both_splits(monkeypatch):
    monkeypatch.setattr(programs, "home", lambda: None)
    splits = open_source("sumo-worlds", None, scenes=157).splits
    train, val = ({job.group for job in splits[name]} for name in ("train", "val"))
    assert (len(train), len(val), len(train & val)) == (18, 2, 0)
    assert sum(map(len, splits.values())) == 157


@pytest.mark.parametrize(
    ("options", "message"),
    [({"scenes": 8}, "from 9"), ({"seed": -1}, "0 or more"), ({}, r"mfjax\[sumo\]")],
)
def test_bad_options_and_a_missing_sumo_are_explained(monkeypatch, options, message):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=message):
        open_source("sumo-worlds", None, **options)


@pytest.mark.slow
def test_one_worker_takes_all_the_jobs_of_a_group(tmp_path):
    scene = worlds.simulate(0, OPEN_WORLD)[0]

    def load(number):
        return dataclasses.replace(scene, id=str(number), tags={"process": str(os.getpid())})

    jobs = [SceneJob(functools.partial(load, n), group=str(n // 8)) for n in range(32)]
    source = worlds.Source(benchmark=worlds.SUMO_WORLDS, splits={"train": jobs})
    stored = list(write_store(source, tmp_path / "data", {"format": "own"}, 2).select("train"))
    assert [scene.id for scene in stored] == list(map(str, range(32)))
    assert len({(int(scene.id) // 8, scene.tags["process"]) for scene in stored}) == 4


def test_the_scenes_of_a_world_follow_one_another_on_its_clock():
    assert [scene.time_s[0] for scene in worlds.simulate(0, OPEN_WORLD)] == [*range(0, 240, 30)]


def test_the_crowds_of_an_open_space_are_different_people():
    clips = open_spaces.clips(np.random.default_rng(0), 2)
    first, second = ({agent.id for agent in clip.agents} for clip in clips)
    assert first and second and not first & second
