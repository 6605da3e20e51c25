"""`general-small` watching a site."""

import dataclasses

import jax
import numpy as np
import pytest

import mfjax
from input_pipeline.readers.table import present
from mfjax.inference.adaptation import TargetAdaptation
from mfjax.runs import site_weights
from mfjax.runs.catalogue import folder_of
from tests.watched_sites import corner, frame_of


@pytest.fixture(scope="module")
def frozen():
    return mfjax.load()


@pytest.fixture(scope="module")
def watching(frozen):
    return frozen.with_adaptation(5, support="scene", online=True)


def errors_m(forecast, modes=5):
    true_m = forecast.scene.future(forecast.scene.targets, forecast.xy_m.shape[2])[0]
    return np.linalg.norm(forecast.xy_m[:, :modes] - true_m[:, None], axis=-1).mean(-1).min(-1)


def times_s(scene):
    return scene.time_s[scene.targets[:, 1]]


def watched(stream, scene, every=5):
    for frame in range(0, len(scene.time_s), every):
        stream.observe(frame_of(scene, frame), scene.time_s[frame])
    return stream


@pytest.mark.parametrize("name", ["general-small", "general-sim"])
def test_it_learns_where_everyone_turns(name):
    model, scene = mfjax.load(name), corner(70)
    before, after = model(scene), model.with_adaptation(5)(scene)
    is_late = times_s(scene) > 40
    for modes in (1, 5):
        assert errors_m(after, modes)[is_late].mean() < errors_m(before, modes)[is_late].mean() / 2
    np.testing.assert_allclose(after.probabilities.sum(axis=1), 1)


def test_a_target_with_no_precedent_keeps_the_frozen_forecast(frozen, watching):
    table = {"time": [0, 0.4, 0.8], "track_id": ["a"] * 3, "x": [0, 1, 2], "y": [0, 0, 0]}
    for part in ("xy_m", "probabilities", "covariance_m2"):
        np.testing.assert_allclose(*(vars(m(table))[part] for m in (watching, frozen)), rtol=1e-6)


def test_nothing_later_than_a_present_changes_its_forecast_or_region(watching):
    parts = [corner(30), corner(60, 24)]  # They overlap.

    def forecasts(noise_m):
        noisy = []
        for scene in parts:
            noise = np.random.default_rng(0).normal(0, noise_m, scene.tracks.xy_m.shape)
            xy_m = scene.tracks.xy_m + noise * (scene.time_s > 28)[:, None]
            tracks = dataclasses.replace(scene.tracks, xy_m=xy_m)
            noisy.append(dataclasses.replace(scene, tracks=tracks))
        return list(watching.forecast_scenes(noisy))

    for own, other in zip(forecasts(0), forecasts(1), strict=True):
        is_before = times_s(own.scene) <= 28
        assert is_before.any()
        np.testing.assert_array_equal(own.xy_m[is_before], other.xy_m[is_before])
        np.testing.assert_array_equal(*(x.region().shape_m2[is_before] for x in (own, other)))
    assert not np.allclose(own.xy_m, other.xy_m)


def test_what_it_learns_carries_across_the_parts_of_a_recording_alone(frozen, watching):
    first, second = corner(60), corner(75, 60.1)
    elsewhere = dataclasses.replace(first, tags={"recording": "another"})
    alone = watching(second)
    assert errors_m([*watching.forecast_scenes([first, second])][1]).mean() < errors_m(alone).mean()
    offline = frozen.with_adaptation(5, support="scene")
    for model, earlier in ((watching, elsewhere), (watching, corner(99, 80)), (offline, first)):
        after = [*model.forecast_scenes([earlier, second])][1]
        np.testing.assert_allclose(after.xy_m, alone.xy_m, atol=1e-4)


def test_evaluate_replays_each_recording_in_order(watching, tmp_path):
    parts = [corner(start_s + 20, start_s) for start_s in (0, 20.1, 40.2)]
    others = [dataclasses.replace(x, id=f"{x.id}b", tags={"recording": "b"}) for x in parts]
    window = mfjax.Window(history_s=2, future_s=6, rate_hz=10)
    mfjax.data.write({"val": parts[::-1] + others}, window=window, out=tmp_path)
    flags = {"adapt_steps": 5, "support": "scene", "online": True}
    result = mfjax.evaluate("general-small", data=tmp_path, split="val", **flags)
    expected_m = np.concatenate([*map(errors_m, watching.forecast_scenes(parts))]).mean()
    assert result["min_ade_5"] == pytest.approx(expected_m, rel=1e-3)
    assert not result["comparable"] and result["region_coverage_90"] > 0.8


def test_a_stream_and_a_table_forecast_as_a_replay_does(watching):
    scene = corner(40)
    stream = watching.stream()
    for frame in [*range(0, 260, 5), *range(260, 300)]:
        stream.observe(frame_of(scene, frame), scene.time_s[frame])
    replay = watching(dataclasses.replace(scene, targets=scene.targets[times_s(scene) == 30]))
    for forecast in (stream.update(frame_of(scene, 300), 30.0), watching(table_of(scene), at=30)):
        rows = [forecast.track_ids.index(id) for id in replay.track_ids]
        np.testing.assert_allclose(forecast.xy_m[rows], replay.xy_m, atol=0.01)


@pytest.mark.parametrize(("rate_hz", "future_s"), [(2, 6), (2.5, 6), (10, 3), (25, 6)])
def test_other_rates_and_horizons_are_the_same_curves(watching, rate_hz, future_s):
    own, other = watching(corner(30)), watching.at_rate(rate_hz, future_s)(corner(30))
    assert other.xy_m.shape[2] == other.covariance_m2.shape[2] == rate_hz * future_s
    np.testing.assert_allclose(
        other.xy_m[:, :, round(2 * rate_hz) - 1], own.xy_m[:, :, 19], atol=1e-3
    )


def table_of(scene):
    frames = [frame_of(scene, frame) for frame in range(len(scene.time_s))]
    table = {name: np.concatenate([frame[name] for frame in frames]) for name in frames[0]}
    return table | {"time": scene.time_s.repeat([len(frame["x"]) for frame in frames])}


def test_a_stream_learns_as_much_from_one_long_frame(watching):
    by_frames, at_once = watched(watching.stream(), corner(30)), watching.stream()
    at_once.observe(table_of(corner(30)))
    own, other = (stream._site.memory.moments["path_m"] for stream in (by_frames, at_once))
    np.testing.assert_allclose(own, other, atol=1e-3)


def test_the_scenes_of_a_table_are_apart_and_no_longer_than_their_rows(watching):
    first, second = table_of(corner(20)), table_of(corner(30))
    table = {name: np.append(first[name], second[name]) for name in first}
    table["scene"] = np.repeat(["a", "b"], [len(first["x"]), len(second["x"])])
    scenes = watching.read_scenes(table)
    assert [len(scene.time_s) for scene in scenes] == [201, 301]
    np.testing.assert_allclose([*watching.forecast_scenes(scenes)][1].xy_m, watching(second).xy_m)


def test_an_old_jump_or_a_crowd_is_no_reason_to_refuse_a_table(watching, monkeypatch, caplog):
    table = table_of(corner(40))
    table["x"][(table["track_id"] == "1") & (table["time"] > 15)] += 300
    assert len(watching(table).scene.time_s) == 401
    monkeypatch.setattr(present, "_MAX_LOOKBACK_STATES", 6000)
    assert 31 < len(watching(table).scene.time_s) < 401 and "so many tracks" in caplog.text


def test_modes_that_go_by_probability_still_do(watching):
    forecast = watching.with_mode_selection("probability")(corner(30))
    assert (np.diff(forecast.probabilities) <= 0).all()


def test_harm_is_noticed_and_the_frozen_forecasts_come_back(frozen, watching):
    spoilt = jax.tree.map(lambda x: 3 * x, watching.adaptation.params)
    harmful = dataclasses.replace(
        watching, adaptation=dataclasses.replace(watching.adaptation, params=spoilt)
    )
    scene = corner(70)
    before, after = frozen(scene), harmful(scene)
    is_early, is_late = times_s(scene) < 12, times_s(scene) > 40
    assert errors_m(after)[is_early].mean() > 2 * errors_m(before)[is_early].mean()
    np.testing.assert_allclose(after.xy_m[is_late], before.xy_m[is_late])


@pytest.mark.parametrize("factor", [0.3, pytest.param(3, marks=pytest.mark.slow)])
def test_regions_of_the_wrong_size_come_to_cover_nine_in_ten(watching, factor):
    wrong = dataclasses.replace(
        watching.calibration, quantiles=watching.calibration.quantiles * factor
    )
    scene = corner(700, rate_hz=2)
    wander_m = np.random.default_rng(0).normal(0, 0.25, scene.tracks.xy_m.shape).cumsum(axis=1)
    tracks = dataclasses.replace(scene.tracks, xy_m=scene.tracks.xy_m + wander_m)
    scene = dataclasses.replace(scene, tracks=tracks)
    forecast = dataclasses.replace(watching, calibration=wrong).at_rate(2)(scene)
    true_m, is_late = scene.future(scene.targets, 12)[0], times_s(scene) > 400
    assert forecast.region().contains(true_m)[is_late].mean() == pytest.approx(0.9, abs=0.03)
    fixed = dataclasses.replace(forecast, calibration=wrong).region().contains(true_m)
    assert fixed[is_late].mean() != pytest.approx(0.9, abs=0.06)


def test_a_stream_goes_on_from_what_another_saved(frozen, watching, tmp_path):
    watched(watching.stream(), corner(60)).save(tmp_path / "site.npz")
    scene, ends_m = corner(14), {}
    for name, stream in {"loaded": watching.stream(), "fresh": watching.stream()}.items():
        if name == "loaded":
            stream.load(tmp_path / "site.npz")
        for frame in range(50, 81, 5):  # The first cyclist is 2 s from the corner.
            forecast = stream.update(frame_of(scene, frame), scene.time_s[frame])
        ends_m[name] = np.linalg.norm(forecast.xy_m[0, 0, -1] - scene.tracks.xy_m[0, 140])
    assert ends_m["loaded"] < 5 and ends_m["fresh"] > 15
    stream.save(tmp_path / "site.npz")
    with pytest.raises(mfjax.InputError, match="does not watch its site"):
        frozen.stream().save(tmp_path / "other.npz")


def test_files_that_are_no_saved_site_are_refused_and_kept(watching, tmp_path):
    stream = watched(watching.stream(), corner(20))
    stream.save(good := tmp_path / "good")
    content, held = good.read_bytes(), len(stream._site.memory.moments)
    np.savez(tmp_path / "mine.npz", x=1)
    np.savez(tmp_path / "newer.npz", mfjax_site_version=2)
    (tmp_path / "cut").write_bytes(content[:-40])
    (tmp_path / "flipped").write_bytes(content[:900] + bytes(8) + content[908:])
    reasons = {"mine.npz": "not a whole", "cut": "not a whole", "flipped": "damaged"}
    for name, reason in (reasons | {"newer.npz": "Upgrade", "none": "no such file"}).items():
        with pytest.raises(mfjax.InputError, match=f"{name}.*{reason}"):
            stream.load(tmp_path / name)
    assert len(stream._site.memory.moments) == held > 0
    with pytest.raises(mfjax.InputError, match="not a saved site"):
        stream.save(tmp_path / "mine.npz")
    assert np.load(tmp_path / "mine.npz")["x"] == 1


def test_a_step_size_asks_for_gradient_steps_and_no_steps_undo_it(frozen, watching):
    stepping = frozen.with_adaptation(5, support="scene", step_size=0.01)
    assert isinstance(stepping.adaptation, TargetAdaptation) and stepping.calibration is None
    undone = watching.with_adaptation(0)
    assert undone.adaptation is None and undone.calibration is frozen.calibration


@pytest.mark.slow
def test_an_export_carries_the_weights_that_watch(tmp_path):
    mfjax.export("general-small", out=tmp_path)
    own, shipped = (site_weights.read(x) for x in (tmp_path, folder_of("general-small")))
    jax.tree.map(np.testing.assert_array_equal, own, shipped)
