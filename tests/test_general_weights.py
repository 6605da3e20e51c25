"""`general-small` and `general-sim`, as an engineer with tracks of their own meets them."""

import dataclasses

import jax
import numpy as np
import pytest
import shapely

import mfjax
from mfjax.runs.catalogue import folder_of
from mfjax.runs.run_folder import Run

NAMES = ("general-small", "general-sim")
TIME_S = np.arange(21) / 10


@pytest.fixture(scope="module")
def model():
    return mfjax.load()


def track(speed_mps, kind=None, noise_m=0.0, seed=0, time_s=TIME_S, **columns):
    """Returns a table of one road user, who goes along +x and is at the origin at the end."""
    x, y = np.random.default_rng(seed).normal(0, noise_m, (2, len(time_s)))
    rows = {"time": time_s, "track_id": 0, "x": x + speed_mps * (time_s - time_s[-1]), "y": y}
    rows |= columns | ({"type": kind} if kind else {})
    return {name: np.broadcast_to(values, time_s.shape) for name, values in rows.items()}


def miss_m(model, speed_mps, *looks, **columns):
    end_m = model(track(speed_mps, *looks, **columns)).xy_m[0, 0, -1]
    return np.linalg.norm(end_m - [6 * speed_mps, 0])


@pytest.mark.parametrize("name", NAMES)
def test_the_weights_are_small_calibrated_and_of_the_preset(name):
    folder, preset = folder_of(name), mfjax.load_config("general")
    assert sum(file.stat().st_size for file in folder.iterdir()) < 10e6
    config = Run.open(folder).config
    assert (config.model, config.features) == (preset.model, preset.features)
    assert (folder / "LICENSE").exists()
    assert mfjax.load(name)(track(5)).region(0.9).contains([[[0.5, 0]] * 60])[0, 0]


def test_no_real_recording_is_in_the_simulated_weights():
    run = Run.open(folder_of("general-sim"))
    assert (run.data["path"], run.config.data.mix) == ("varied-worlds", ("simulated",))
    assert run.config.train.init_from is None


def test_it_is_the_default_and_needs_no_map(model, caplog):
    forecast = model(track(10))
    assert (model.name, forecast.xy_m.shape, caplog.text) == ("general-small", (1, 6, 60, 2), "")


@pytest.mark.parametrize("has_class", [True, False])
@pytest.mark.parametrize(
    ("kind", "speed_mps", "noise_m", "within_m"),
    [("car", 0, 0.05, 1), ("pedestrian", 1.4, 0, 1.5), ("bicycle", 5, 0, 6), ("car", 30, 0.3, 15)],
)
def test_a_lone_road_user_keeps_on(model, kind, speed_mps, noise_m, within_m, has_class):
    if not has_class and kind == "bicycle":
        within_m *= 2  # It might be a car that is about to speed up.
    for seed in range(5 if noise_m else 1):
        assert miss_m(model, speed_mps, kind if has_class else None, noise_m, seed) < within_m


@pytest.mark.parametrize("rate_hz", [1, 2, 25])
def test_any_rate_will_do(model, rate_hz):
    assert miss_m(model, 1.4, "pedestrian", time_s=np.arange(3 * rate_hz + 1) / rate_hz) < 1.5


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("general-small", {}),
        ("general-small", {"heading": 0.0}),
        ("general-sim", {}),
        pytest.param(
            "general-sim",
            {"heading": 0.0},
            marks=pytest.mark.xfail(reason="It takes the car for a parked one.", strict=True),
        ),
    ],
)
def test_one_frame_gives_a_forecast_with_a_wider_region(name, columns):
    model = mfjax.load(name)
    one, many = (model(track(10, "car", time_s=t, **columns)) for t in (TIME_S[:1], TIME_S))
    assert one.region(0.9).area_m2[0, 9] > 3 * many.region(0.9).area_m2[0, 9]


def test_it_goes_by_the_motion_where_the_heading_is_flipped_or_the_car_reverses(model):
    assert miss_m(model, 10, "car", heading=np.pi) < 6
    ends_m = model(track(-1.5, "car", heading=0.0)).xy_m[0, :, -1, 0]
    assert ends_m.min() < -5


def test_every_mode_of_a_walker_keeps_to_a_persons_speed(model):
    for speed_mps in (0.5, 1.2):
        assert np.linalg.norm(model(track(speed_mps, "pedestrian")).xy_m, axis=-1).max() < 6 * 2.2


def test_it_sees_through_noise_better_than_constant_velocity(model):
    tables = [track(10, "car", 0.2, seed) for seed in range(10)]
    ours_m = [np.linalg.norm(model(table).xy_m[0, 0, -1] - [60, 0]) for table in tables]
    steady_m = [
        np.hypot(*(13 * t[a][-1] - 12 * t[a][-6] - end for a, end in (("x", 60), ("y", 0))))
        for t in tables
    ]
    assert np.mean(ours_m) < np.mean(steady_m)


def test_it_slows_for_a_queue_in_its_lane(model):
    own, ahead = track(8, "car", heading=0.0), track(0, "car", heading=0.0, track_id=1, x=30.0)
    both = {name: np.concatenate([own[name], ahead[name]]) for name in own}
    assert model(both).xy_m[0, 0, -1, 0] < model(own).xy_m[0, 0, -1, 0] - 8


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("layer", ["lanes", "drivable_area"])
def test_it_follows_a_bend_that_only_the_map_shows(model, side, layer):
    turn_rad = np.linspace(0, np.pi / 2, 12)
    bend_m = np.stack([10 + 30 * np.sin(turn_rad), 30 - 30 * np.cos(turn_rad)], axis=-1)
    line = shapely.LineString(np.array([(-60, 0), *bend_m, (40, 90)]) * [1, side])
    layers = {
        "lanes": mfjax.Lanes(("0",), mfjax.Polylines.of([line.coords]), np.empty((0, 2), int)),
        "drivable_area": mfjax.Polygons.of([[line.buffer(4).exterior.coords]]),
    }
    (scene,) = model.read_scenes(track(8, "car"))

    def off_m(road_map):
        end_m = model(dataclasses.replace(scene, road_map=road_map)).xy_m[0, 0, -1]
        return line.distance(shapely.Point(end_m))

    assert off_m(mfjax.RoadMap(**{layer: layers[layer]})) < 0.5 * off_m(mfjax.RoadMap())


@pytest.mark.slow
def test_fine_tuning_helps_on_other_traffic(simulated, tmp_path):
    def error_m(model):
        return mfjax.evaluate(model, data=simulated.path, split="train")["min_ade_5"]

    overrides = ["train.init_from=general-small", "train.steps=60", "train.batch_size=16"]
    overrides += ["optimizer.learning_rate=5e-4"]
    run = mfjax.train("general", data=simulated.path, out=tmp_path / "run", overrides=overrides)
    assert error_m(run) < error_m("general-small")
    assert "NC-SA" in (run / "LICENSE").read_text()


@pytest.mark.slow
def test_an_export_forecasts_the_same_and_has_the_terms_of_its_weights(model, tiny_run, tmp_path):
    out = mfjax.export("general-small", out=tmp_path / "out")
    assert "NC-SA" in (out / "LICENSE").read_text()
    function = jax.export.deserialize(bytearray((out / "model.stablehlo").read_bytes()))
    (scene,) = model.read_scenes(track(10, "car"))
    exported_m = function.call(model.inputs(scene))["xy_m"]
    np.testing.assert_allclose(exported_m, model(scene).xy_m, atol=1e-3)
    mfjax.export(tiny_run, out=out, overwrite=True)
    assert not (out / "LICENSE").exists()
