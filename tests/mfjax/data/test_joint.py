"""Joint forecasts, on scenes whose best worlds are known."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
import shapely

import mfjax
from input_pipeline.benchmark import ARGOVERSE_2, INTERACTION
from input_pipeline.geometry import as_complex, as_pairs
from input_pipeline.source import Source
from input_pipeline.store.writer import write_store
from mfjax.data.collisions import Bodies, collisions
from mfjax.data.forecast import Forecast
from mfjax.metrics.summary import means, tally
from tests.forecasts import forecast_of, sideways
from tests.helpers import make_scene, straight

AHEAD_S = np.arange(1, 13) / 2


def driving(present_m, velocity_mps, probabilities):
    """Takes complex positions by target, and velocities by target and mode. Cars are 4 m by 2."""
    present_m, velocity_mps = np.array(present_m, complex), np.array(velocity_mps, complex)
    scene = make_scene(
        np.repeat(as_pairs(present_m)[:, None], 5, axis=1),
        heading_rad=np.angle(velocity_mps[:, 0]),
        targets=[(agent, 4) for agent in range(len(present_m))],
    )
    return mfjax.SceneForecast(
        scene=scene,
        rate_hz=2.0,
        xy_m=as_pairs(present_m[:, None, None] + velocity_mps[..., None] * AHEAD_S),
        modes=np.indices(velocity_mps.shape)[1],
        probabilities=None if probabilities is None else np.array(probabilities, float),
    )


def crowd(seed, agents, modes=6, across_m=120):
    rng = np.random.default_rng(seed)
    heading = np.exp(2j * np.pi * rng.random((agents, 1)))
    speeds_mps = rng.uniform(0, 4, (agents, 1)) * rng.uniform(0, 2, (agents, modes))
    return driving(
        as_complex(rng.uniform(0, across_m, (agents, 2))),
        heading * speeds_mps * np.exp(0.3j * rng.normal(size=(agents, modes))),
        -np.sort(-rng.dirichlet(np.ones(modes), agents)),
    )


def choices(forecast, joint):
    """Returns each world as the tuple of the modes that the targets follow in it."""
    is_same = (joint.xy_m[:, :, None] == forecast.xy_m[:, None]).all(axis=(3, 4))
    assert is_same.any(axis=2).all()
    return [tuple(world) for world in is_same.argmax(axis=2).T.tolist()]


def collisions_of(forecast):
    scene = forecast.scene
    return collisions(Bodies.of(scene, scene.targets, forecast.xy_m, forecast.rate_hz))


def test_targets_that_are_far_apart_give_the_products_of_their_probabilities():
    forecast = driving([0, 500j], [[5, 0], [5, 1]], [[0.7, 0.3], [0.6, 0.4]])
    joint = forecast.joint()
    assert choices(forecast, joint) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    np.testing.assert_allclose(joint.probabilities, [[0.42, 0.28, 0.18, 0.12]] * 2, atol=0.05)
    np.testing.assert_allclose(joint.probabilities.sum(axis=1), 1)


def test_at_a_crossing_one_gives_way():
    # Each would likeliest go on, and both would then reach the origin after 3 s.
    forecast = driving([-9, -9j], [[3, 0.3], [3j, 0.3j]], [[0.8, 0.2], [0.6, 0.4]])
    joint = forecast.joint(3)
    assert choices(forecast, joint) == [(0, 1), (1, 0), (1, 1)]
    np.testing.assert_allclose(joint.probabilities[0], np.array([32, 12, 8]) / 52, atol=0.06)


def test_a_lone_target_keeps_its_modes_and_one_mode_gives_one_world():
    lone = driving([0], [[1, 2, 3]], [[0.2, 0.7, 0.1]])
    assert choices(lone, lone.joint()) == [(1,), (0,), (2,)]
    assert lone.joint().probabilities.tolist() == [pytest.approx([0.7, 0.2, 0.1])]
    assert choices(lone, lone.joint(1)) == [(1,)]
    head_on = driving([-9, 9], [[3], [-3]], None).joint()
    assert head_on.probabilities.tolist() == [[1], [1]]


@pytest.mark.parametrize("seed", range(4))
def test_the_worlds_are_nearly_the_best_that_a_search_of_all_finds(seed):
    forecast = crowd(seed, agents=3, modes=3, across_m=1e4)
    every, agents = np.array(list(itertools.product(range(3), repeat=3))), np.arange(3)
    ends_m = as_complex(forecast.xy_m[agents, every, -1])
    apart_m = abs(ends_m[:, None] - ends_m).mean(axis=-1)
    chances = forecast.probabilities[agents, every].prod(axis=1)
    best_m = (apart_m[list(itertools.combinations(range(27), 3))].min(axis=1) @ chances).min()
    found = np.array(choices(forecast, forecast.joint(3))) @ [9, 3, 1]
    assert apart_m[found].min(axis=0) @ chances < 1.15 * best_m


def test_in_a_crowd_they_collide_far_less_than_modes_paired_by_rank():
    forecast = crowd(0, agents=80)
    by_rank, joint = (
        np.diagonal(collisions_of(each)[1], axis1=1, axis2=2).sum()
        for each in (forecast, forecast.joint())
    )
    assert by_rank > 50
    assert joint < by_rank / 3


@pytest.mark.parametrize("seed", range(3))
def test_moving_turning_or_reordering_a_scene_changes_no_world(seed):
    forecast, order = crowd(seed, agents=30), np.random.default_rng(seed).permutation(30)
    scene = forecast.scene.moved(2.0, (5e5, 5e6))
    other = dataclasses.replace(
        forecast,
        scene=dataclasses.replace(scene, targets=scene.targets[order]),
        xy_m=as_pairs(as_complex(forecast.xy_m[order]) * np.exp(2j)) + np.array([5e5, 5e6]),
        probabilities=forecast.probabilities[order],
    )
    one, two = forecast.joint(), other.joint()
    np.testing.assert_array_equal(np.array(choices(forecast, one))[:, order], choices(other, two))
    np.testing.assert_array_equal(one.probabilities, two.probabilities)


def test_each_present_has_worlds_of_its_own_and_padding_is_never_chosen():
    forecast = driving([0, 500j, 1000j], [[5, 0]] * 3, [[0.7, 0.3], [0.6, 0.4], [1, 0]])
    forecast.modes[2, 1], forecast.xy_m[2, 1] = -1, np.nan
    scene = dataclasses.replace(forecast.scene, targets=[(0, 4), (1, 4), (2, 3)])
    joint = dataclasses.replace(forecast, scene=scene).joint()
    assert joint.modes.tolist() == [[0, 1, 2, 3], [0, 1, 2, 3], [0, -1, -1, -1]]
    assert joint.probabilities[2].tolist() == [1, 0, 0, 0]
    assert np.isfinite(joint.xy_m).all()


def test_a_frame_with_no_one_in_it_and_a_bad_count():
    forecast = mfjax.load("kalman-cv").stream().update(None, time=0)
    assert forecast.joint().covariance_m2.shape == (0, 1, 12, 2, 2)
    for worlds in (0, 1.5, None):
        with pytest.raises(mfjax.InputError, match="whole number above 0"):
            forecast.joint(worlds)


def test_collisions_are_those_of_shapelys_rounded_boxes():
    forecast = crowd(1, agents=14, modes=2, across_m=35)
    tracks, paths_m = forecast.scene.tracks, as_complex(forecast.xy_m)
    velocity_mps = paths_m[..., 2:3] - paths_m[..., :1]
    heading = np.exp(1j * tracks.heading_rad[:, 4, None, None])
    ahead = np.where(abs(velocity_mps) < 1, heading, velocity_mps / abs(velocity_mps))

    def spines(centre_m, ahead):
        return shapely.linestrings(as_pairs(np.stack([centre_m - ahead, centre_m + ahead], -1)))

    later, now = spines(paths_m, ahead), spines(as_complex(tracks.xy_m[:, 4]), heading[:, 0, 0])
    gap_m = shapely.distance(later[:, None, :, None], later[None, :, None]).min(axis=-1)
    counts = np.triu(shapely.distance(now[:, None], now) > 2, 1)
    pairs, collides = collisions_of(forecast)
    found = np.zeros(gap_m.shape, bool)
    found[*pairs.T] = collides
    is_clear = counts[..., None, None] & (abs(gap_m - 2) > 0.04)
    assert found[is_clear].sum() > 10
    np.testing.assert_array_equal(found[is_clear], gap_m[is_clear] < 2)


def test_a_lorry_does_not_collide_with_its_trailer():
    assert not len(collisions_of(driving([0, -3], [[5], [5]], None))[0])
    assert len(collisions_of(driving([0, -9], [[5], [6]], None))[0])


@pytest.mark.parametrize("benchmark", [ARGOVERSE_2, INTERACTION], ids=lambda each: each.name)
def test_only_the_joint_metrics_are_those_of_the_worlds(benchmark):
    # They are 10 m apart. By rank one is always wrong, and the first pairing collides.
    forecast = forecast_of(benchmark, sideways([[0, -3], [-9.5, 0]]), [[0.6, 0.4]] * 2)
    plain, result = (means([tally([forecast], benchmark.name, j)], benchmark.name) for j in (0, 1))
    joint = result.pop("joint")
    assert joint["cases"] == 1
    assert joint["by_rank"] == pytest.approx(
        {"min_ade": 1.5, "min_fde": 1.5, "collision_rate": 0.5}
    )
    assert joint["worlds"]["min_fde"] == 0
    changed = {key for key in plain if plain[key] != result[key]}
    assert all("world" in key or "joint" in key or "collision" in key for key in changed)
    key = "argoverse_world_min_fde_6" if benchmark == ARGOVERSE_2 else "interaction_joint_min_fde_6"
    assert (plain[key], result[key]) == pytest.approx((1.5, 0))


def test_the_multi_agent_submission_scores_as_evaluate_does(tmp_path, caplog):
    def three_speeds(batch):
        rows = len(batch.inputs.target.valid)
        xy_m = np.array([4.0, 2.0, 0.0])[:, None, None] * np.arange(1, 61)[:, None] * [0.1, 0]
        return Forecast(np.tile(xy_m, (rows, 1, 1, 1)), np.log(np.tile([0.5, 0.3, 0.2], (rows, 1))))

    def scene(number):
        made = forecast_of(ARGOVERSE_2, np.zeros((2, 1, 1, 2)), id=str(number)).scene
        xy_m = made.tracks.xy_m.copy()
        xy_m[1, 2:] = (xy_m[1, 2:] + xy_m[1, 2]) / 2  # The second slows to its middle mode.
        return dataclasses.replace(made, tracks=dataclasses.replace(made.tracks, xy_m=xy_m))

    source = Source.of_scenes({"val": [scene(1), scene(2)]}, ARGOVERSE_2)
    data = write_store(source, tmp_path / "d", {"format": "argoverse2"}, workers=1).path
    features = mfjax.FeatureSpec(window=ARGOVERSE_2.window)
    model = mfjax.Forecaster(name="stand-in", features=features, apply=three_speeds)
    results = {}
    for joint in (True, False):
        with caplog.at_level("INFO"):
            file = mfjax.predict(model, data, out=tmp_path / "entry.parquet", joint=joint)
        assert caplog.text.count("Consider --joint") == (not joint)
        scored = mfjax.score(file, data=data, split="val")
        results[joint] = mfjax.evaluate(model, data=data, split="val", joint=joint)
        for key in (key for key in scored if key.startswith("argoverse_world")):
            assert scored[key] == pytest.approx(results[joint][key], abs=1e-5)
    errors_m = [results[joint]["argoverse_world_min_fde_6"] for joint in (True, False)]
    assert errors_m == pytest.approx([0, 6], abs=1e-4)


def test_the_command_prints_both_pairings(cli, tmp_path):
    scene = make_scene([straight(5), straight(5, present_m=(0, 9))], targets=[(0, 4), (1, 4)])
    window = mfjax.Window(history_s=2, future_s=6, rate_hz=2)
    splits = {"pair": [scene], "lone": [dataclasses.replace(scene, targets=[(0, 4)])]}
    data = mfjax.data.write(splits, window=window, out=tmp_path / "d").path
    arguments = "evaluate", "constant-velocity", "--data", data, "--joint", "--split"
    assert "modes paired by rank 0.000 / 0.000 0.000" in " ".join(
        cli(*arguments, "pair")[1].split()
    )
    joint = json.loads(cli(*arguments, "lone", "--json")[1])["joint"]
    assert (joint["cases"], joint["worlds"]["min_fde"]) == (0, None)


def test_slow_agents_of_unknown_class_and_size_may_pass_as_closely_as_walkers():
    def meet(speed_mps):
        forecast = driving([-6, 6 + 1.5j], [[speed_mps], [-speed_mps]], None)
        tracks = dataclasses.replace(forecast.scene.tracks, classes=[0, 0], size_m=(4.5, 2.0))
        scene = dataclasses.replace(forecast.scene, tracks=tracks)
        return len(collisions(Bodies.of(scene, scene.targets, forecast.xy_m, 2.0))[0])

    assert (meet(1.4), meet(4)) == (0, 1)
