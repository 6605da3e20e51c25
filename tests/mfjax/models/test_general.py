"""What holds of `general` whatever its weights."""

import dataclasses
import logging

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import mfjax
from input_pipeline.geometry import rigid_motion, transform
from input_pipeline.simulator import simulate
from mfjax.inference import whole_scenes
from mfjax.layers.velocity_decoder import _integration
from mfjax.losses.errors import student_mixture_error
from mfjax.models.mode_selection import order_modes
from tests.helpers import assert_identical, make_scene, only_target, straight, with_noisy_future

TINY = ("model.width=16", "model.pair_width=8", "model.depth=2", "model.heads=2")


@pytest.fixture(scope="module")
def model():
    """Its weights are large and random, so that every input has an effect."""
    module = mfjax.models.build(mfjax.load_config("general", TINY))
    shapes = jax.eval_shape(lambda: mfjax.models.init(module, jax.random.key(0)))
    rng = np.random.default_rng(0)
    variables = jax.tree.map(lambda x: rng.normal(0, 0.3, x.shape).astype(x.dtype), shapes)
    return mfjax.Forecaster.from_module(module, variables)


@pytest.fixture(scope="module", params=["lanes", "area", "none"])
def scene(request):
    scene = simulate(0, 1)
    area = mfjax.RoadMap(drivable_area=scene.road_map.drivable_area)
    maps = {"lanes": scene.road_map, "area": area, "none": mfjax.RoadMap()}
    return dataclasses.replace(scene, road_map=maps[request.param], targets=scene.targets[::-5])


def test_a_whole_scene_is_forecast_as_each_target_alone_is(model, scene):
    whole, apart = model(scene), dataclasses.replace(model, whole_scenes=None)(scene)
    assert len(np.unique(scene.targets[:, 1])) > 1
    np.testing.assert_array_equal(whole.modes, apart.modes)
    np.testing.assert_allclose(whole.xy_m, apart.xy_m, atol=2e-3)
    np.testing.assert_allclose(whole.covariance_m2, apart.covariance_m2, rtol=5e-3, atol=1e-2)


def test_moving_a_scene_moves_its_forecasts(model, scene):
    turn_rad, shift_m = 2.1, (691_000.5, -5_335_000.25)
    expected_m = transform(rigid_motion(turn_rad, shift_m), model(scene).xy_m)
    np.testing.assert_allclose(model(scene.moved(turn_rad, shift_m)).xy_m, expected_m, 0, 2e-3)


def test_the_order_of_the_agents_changes_nothing_even_in_a_car_park(model):
    places_m = [(4.0 * column, 4.0 * row) for column in range(6) for row in range(6)]

    def forecast_m(order):
        tracks = [straight(0, present_m=places_m[place]) for place in order]
        scene = make_scene(tracks, targets=[(agent, 4) for agent in range(len(order))])
        return model(scene).xy_m[np.argsort(order)]

    shuffled = np.random.default_rng(0).permutation(len(places_m))
    np.testing.assert_allclose(forecast_m(shuffled), forecast_m(np.sort(shuffled)), atol=1e-3)


def test_the_future_changes_nothing_and_the_neighbours_and_the_map_do(model):
    scene = only_target(simulate(0, 1), 9)
    forecast_m = model(scene).xy_m
    assert_identical(model(with_noisy_future(scene)).xy_m, forecast_m)
    is_target = np.arange(len(scene.tracks.ids))[:, None] == scene.targets[0, 0]
    alone = dataclasses.replace(scene.tracks, valid=scene.tracks.valid & is_target)
    for less in ({"tracks": alone}, {"road_map": mfjax.RoadMap()}):
        assert abs(model(dataclasses.replace(scene, **less)).xy_m - forecast_m).max() > 0.1


def test_another_rate_gives_points_of_the_same_curves(model):
    scene = only_target(simulate(0, 1), 9)
    own, slower = model(scene), model.at_rate(2, 4)(scene)
    np.testing.assert_allclose(slower.xy_m, own.xy_m[:, :, 4:40:5], atol=1e-3)
    np.testing.assert_allclose(slower.covariance_m2, own.covariance_m2[:, :, 4:40:5], 1e-3, 1e-4)


def test_a_stream_encodes_its_map_once_and_compiles_nothing(model, monkeypatch, caplog):
    stream, stages, encode = model.stream(simulate(0, 1).road_map), [], whole_scenes._encode

    def counted(module, stage, *arguments):
        stages.append(stage)
        return encode(module, stage, *arguments)

    monkeypatch.setattr(whole_scenes, "_encode", counted)
    places_m = np.random.default_rng(0).uniform(-40, 40, (300, 2))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for frame, agents in enumerate((1, 40, 300, 0, 7)):
            ids, (x, y) = np.arange(agents), places_m[:agents].T
            rows = {"track_id": ids, "x": x + frame, "y": y} if agents else None
            assert len(stream.update(rows, time=frame / 10).xy_m) == agents
            if not frame:
                assert "encode_map" in stages
                stages.clear()
    assert set(stages) == {"encode_tracks"}
    assert "ompil" not in caplog.text


def test_the_decoders_positions_are_the_integral_of_its_velocity():
    window, terms = mfjax.Window(history_s=0, future_s=6, rate_hz=2), np.array([3.0, 2, -1, 0.5])
    basis = mfjax.layers.Basis("legendre", 3, window)
    positions_m = basis.terms(window.future_times_s) @ _integration(3, 6.0) @ terms

    def velocity_mps(time_s):
        return basis.terms(np.array([time_s]))[0, :3] @ terms[1:]

    moved_m = [scipy.integrate.quad(velocity_mps, 0, end)[0] for end in window.future_times_s]
    np.testing.assert_allclose(positions_m, terms[0] + np.array(moved_m), atol=1e-9)


def test_the_spreads_loss_is_that_of_scipys_students_t():
    xy_m, true_m = np.array([[0.0, 1.0], [3.0, -1.0]]), np.array([1.0, 0.5])
    covariances_m2 = np.array([[[2.0, 0.7], [0.7, 1.0]], [[5.0, -1.0], [-1.0, 0.6]]])
    modes = zip((0.25, 0.75), xy_m, covariances_m2, strict=True)
    density = sum(p * scipy.stats.multivariate_t(m, c / 2, df=4).pdf(true_m) for p, m, c in modes)
    error = student_mixture_error(
        xy_m[None, :, None],
        covariances_m2[None, :, None],
        np.log([[0.25, 0.75]]),
        true_m[None, None],
        np.ones((1, 1), bool),
    )
    assert error[0] == pytest.approx(-np.log(density), rel=1e-5)


def test_every_agent_counts_by_the_share_of_its_future_that_is_known():
    spec = mfjax.load_config("general").training_spec
    valid = np.arange(17) <= np.array([[16], [10]])
    batch = mfjax.data.make_batch(make_scene([straight(5), straight(3, 0, (0, 4))], 0, valid), spec)
    off_m = np.array([5.0, 4, 3, 6, 7, 1])[:, None, None] * [0, 1]
    agents = mfjax.Forecast(batch.future.agents_m.xy[:, :, None] + off_m, np.zeros((1, 8, 6)))
    forecast = mfjax.Forecast(np.zeros((1, 6, 60, 2)), np.zeros((1, 6)), agents=agents)
    config = mfjax.losses.LossConfig(error="squared", all_agents=True, first_mode=1, first_five=1)
    terms = mfjax.losses.losses(forecast, batch.inputs.target, batch.future, config)
    names = ("first_mode", "first_five", "regression")
    assert [terms[name][0] * 8 / 1.5 for name in names] == pytest.approx([25, 9, 1], rel=1e-5)


def test_the_trained_order_goes_by_probability_within_the_first_five_and_the_rest():
    forecast = mfjax.Forecast(np.zeros((1, 7, 1, 2)), np.array([[0.0, 1, 4, 2, 3, 5, 6]]))
    assert order_modes(forecast, "trained").tolist() == [[0, 2, 4, 3, 1, 6, 5]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("stse size=small data.sensor_noise=0.5", "features.scene alone"),
        ("stse size=small loss.all_agents=true", "needs a model of whole scenes"),
        ("stse size=small data.rescale=0.5", "only the futures that loss.all_agents scores"),
        ("general features.scene=null", "reads features.scene"),
        ("general features.scene.map_pieces=3", "must be even"),
        ("general loss.lane=1", "of the target alone"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message, simulated, tmp_path):
    preset, *overrides = settings.split()
    with pytest.raises(mfjax.InputError, match=message):
        mfjax.train(preset, data=simulated.path, out=tmp_path / "run", overrides=overrides)


def test_it_can_do_without_neighbours_and_a_map():
    alone = ("features.scene.neighbours=0", "features.scene.map_pieces=0", "model.depth=1")
    module = mfjax.models.build(mfjax.load_config("general", (*TINY, *alone)))
    model = mfjax.Forecaster.from_module(module, mfjax.models.init(module, jax.random.key(0)))
    lone, crowded = (make_scene([straight(5), straight(1, 1, (9, 0))][:count]) for count in (1, 2))
    assert_identical(model(lone).xy_m, model(crowded).xy_m)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["data", "pmap"])
def test_it_trains_without_neighbours_and_a_map(mode, simulated, tmp_path):
    overrides = [*TINY, "features.scene.neighbours=0", "features.scene.map_pieces=0"]
    overrides += ["train.steps=2", "train.batch_size=8", f"sharding.mode={mode}"]
    run = mfjax.train("general", data=simulated.path, out=tmp_path / "run", overrides=overrides)
    assert np.isfinite(mfjax.load(run)(make_scene([straight(5)])).xy_m).all()
