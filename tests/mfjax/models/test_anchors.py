import numpy as np
import pytest

import mfjax
from input_pipeline.benchmark import NUSCENES
from input_pipeline.loader import Futures, sample_futures
from mfjax.config.schema import DataConfig
from mfjax.models.anchors import (
    AnchorConfig,
    choose_anchors,
    choose_set,
    cover_by_controls,
    greedy_cover,
)
from mfjax.runs.variables import load_variables
from mfjax.training.scenes import TrainingScenes
from tests.helpers import TINY, make_scene, straight


def paths(*ends_m):
    return np.array(ends_m, np.float32)[:, None, None] * np.array([(0.5, 0), (1, 0)], np.float32)


def test_the_cover_takes_the_path_that_covers_most_and_then_the_furthest():
    assert greedy_cover(paths(0, 2, 4, 5.5, 20, 21, 50), 5, cover_m=2) == [1, 4, 2, 6, 0]


def test_k_means_finds_the_centres_of_separate_groups():
    anchors_m = choose_anchors(paths(0, 2, 30, 32, 34, 90), AnchorConfig(count=3), seed=0)
    assert sorted(anchors_m[:, -1, 0].tolist()) == [1, 32, 90]


def test_too_few_futures_still_fill_the_set():
    assert choose_anchors(paths(0, 0, 7), AnchorConfig(count=3), 0)[:, -1, 0].tolist() == [0, 7, 0]


def test_controls_cover_most_first_and_then_more_closely():
    apart_m = np.array([(9, 9, 9, 9), (0.1, 9, 9, 9), (1.9, 1, 1, 9), (9, 9, 9, 1), (1, 1.5, 9, 9)])
    assert cover_by_controls(apart_m, 3, cover_m=2) == [2, 3, 1]
    assert sorted(cover_by_controls(apart_m, 5, cover_m=2)) == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_one_control_covers_every_speed_and_a_fixed_anchor_what_none_can():
    speeds_mps, times_s = np.array([3.0, 9, 20, 5]), NUSCENES.window.future_times_s
    ahead_m = speeds_mps[:, None] * times_s + 1.3 * times_s**2 / 2
    ahead_m[3] = -5 * times_s
    futures = Futures(np.stack([ahead_m, 0 * ahead_m], axis=-1), speeds_mps)
    config = AnchorConfig(count=2, dynamic=1, method="cover", cover_m=2)
    chosen = choose_set(futures, config, NUSCENES.window, seed=0)
    np.testing.assert_allclose(chosen["controls_mps2"], [(1.3, 0)], atol=0.12)
    np.testing.assert_array_equal(chosen["anchors_m"], futures.xy_m[3:])


@pytest.mark.slow
def test_only_the_dynamic_part_of_a_stored_hybrid_set_follows_the_speed(simulated, tmp_path):
    sizes = ["model.decoder.anchors.count=10", "model.decoder.anchors.dynamic=7"]
    overrides = [*TINY, "variant=hybrid", *sizes, "data.holdout=0", "train.steps=2"]
    model = mfjax.load(
        mfjax.train("covernet", data=simulated.path, out=tmp_path, overrides=overrides)
    )
    slow, fast = (model(make_scene([straight(speed_mps)])) for speed_mps in (5, 15))
    slow_m, fast_m = (each.xy_m[0, each.modes[0].argsort()] for each in (slow, fast))
    np.testing.assert_allclose((fast_m - slow_m)[:, 0, 0], [5] * 7 + [0] * 3, atol=0.05)


def test_covernet_forecasts_its_likeliest_training_futures_and_stores_them(simulated, tmp_path):
    overrides = [*TINY, "model.decoder.anchors.count=30", "data.holdout=0.3", "data.mirror=false"]
    run = mfjax.train("covernet", data=simulated.path, out=tmp_path, overrides=overrides)
    anchors_m = load_variables(run)["constants"]["anchors_m"]
    scenes = TrainingScenes.select(simulated, DataConfig(holdout=0.3)).training
    seen_m, _ = sample_futures(scenes, mfjax.FeatureSpec(window=NUSCENES.window), 0, mirror=False)
    assert len(np.unique(anchors_m, axis=0)) == 30
    assert all((seen_m == anchor_m).all(axis=(1, 2)).any() for anchor_m in anchors_m)

    scene = simulated.select("val")[0]
    forecast = mfjax.load(run)(scene)
    assert forecast.xy_m.shape[1] == 10
    reach_m = np.linalg.norm(
        forecast.xy_m[0, :, -1] - scene.tracks.xy_m[*scene.targets[0]], axis=-1
    )
    apart_m = abs(reach_m[:, None] - np.linalg.norm(anchors_m[:, -1], axis=-1))
    assert apart_m.min(axis=1).max() < 1e-4
