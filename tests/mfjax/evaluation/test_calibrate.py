"""`calibrate` from end to end. The traffic is simulated."""

import dataclasses
import json
import shutil

import lxml.html
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import mfjax
from input_pipeline.benchmark import NUSCENES
from input_pipeline.scene import AgentClass
from tests.helpers import make_scene

FILE = "calibration.json"
DEVIATION_MPS = {"moving_vehicles": 1.0, "pedestrians": 0.2}


def swerving(seed, rate_hz=2.0, future_s=6.0, agents=400):
    """All keep their course up to the present, and then gain a Gaussian velocity."""
    rng, present = np.random.default_rng(seed), round(2 * rate_hz)
    time_s = np.arange(-present, round(future_s * rate_hz) + 1)[:, None] / rate_hz
    gain_mps = rng.normal(size=(agents, 1, 2)) * np.resize([1.0, 0.2], agents)[:, None, None]
    return make_scene(
        rng.uniform(0, 500, (agents, 1, 2)) + time_s * [2, 0] + time_s.clip(0) * gain_mps,
        classes=[AgentClass.CAR, AgentClass.PEDESTRIAN] * (agents // 2),
        id=f"scene{seed}",
        time_s=time_s[:, 0] + 2,
        targets=[(agent, present) for agent in range(agents)],
    )


def store_of(out, rate_hz=2.0, future_s=6.0, agents=400, **seeds):
    splits = {n: [swerving(s, rate_hz, future_s, agents) for s in own] for n, own in seeds.items()}
    window = mfjax.Window(history_s=2, future_s=future_s, rate_hz=rate_hz)
    return mfjax.data.write(splits, window=window, out=out).path


def disc_m2(group, time_s):
    return np.pi * np.square(scipy.stats.rayleigh.ppf(0.9) * DEVIATION_MPS[group] * time_s)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return store_of(tmp_path_factory.mktemp("swerving") / "d", val=range(4), test=range(4, 7))


@pytest.fixture(scope="module")
def discs(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("discs")
    mfjax.calibrate("constant-velocity", data, out=out)
    return out


@pytest.fixture(scope="module")
def calibrated_run(tiny_run, simulated, tmp_path_factory):
    run = shutil.copytree(tiny_run, tmp_path_factory.mktemp("calibrated") / "run")
    mfjax.calibrate(run, simulated.path, out=run, max_targets=100)
    return run


def test_evaluate_gives_the_known_coverage_and_area(cli, discs, data):
    arguments = "evaluate", discs, "--data", data, "--split", "test"
    _, out, err = cli(*arguments, "--json")
    result = json.loads(out)
    assert "calibrated on" not in err
    assert result["region_coverage_90"] == pytest.approx(0.9, abs=0.025)
    for group in DEVIATION_MPS:
        figures, wanted_m2 = result["groups"][group], disc_m2(group, np.arange(1, 13) / 2).mean()
        assert figures["region_coverage_90"] == pytest.approx(0.9, abs=0.04)
        assert figures["region_area_90"] == pytest.approx(wanted_m2, rel=0.12)
    assert result["groups"]["cyclists"]["region_area_90"] is None
    text = cli(*arguments)[1]
    assert f"{result['region_area_90']:.3f}" in text
    assert f"{result['groups']['pedestrians']['region_area_90']:.3f}" in text
    assert "was calibrated on 4 of these 4 scenes" in cli(*arguments[:-1], "val")[2]
    assert "region_area_90" not in mfjax.evaluate("constant-velocity", data=data, split="test")


def test_it_holds_at_another_rate_than_it_was_calibrated_at(discs):
    model, scene = mfjax.load(discs), swerving(9, agents=2)
    own_m2, fine_m2 = (m(scene).region().area_m2[0] for m in (model, model.at_rate(10, 4)))
    np.testing.assert_allclose(fine_m2[4:], own_m2[0] * np.square(np.arange(5, 41) / 5), rtol=0.01)


@pytest.mark.parametrize("rate_hz", [2.5, 10])
def test_data_of_another_rate_calibrates_the_models_own_steps(rate_hz, tmp_path):
    data = store_of(tmp_path / "d", rate_hz, val=range(2))
    model = mfjax.calibrate(mfjax.load("constant-velocity"), data)
    area_m2 = model(swerving(9, agents=2)).region().area_m2[0]
    np.testing.assert_allclose(area_m2, disc_m2("moving_vehicles", np.arange(1, 13) / 2), rtol=0.2)


def test_one_who_has_just_come_into_view_gets_a_region_that_holds_it(discs):
    scene = swerving(9)
    valid = scene.tracks.valid & (np.arange(17) >= 4)
    scene = dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, valid=valid))
    forecast = mfjax.load(discs)(scene)
    assert not np.ptp(forecast.xy_m, axis=2).any()  # It cannot know that all go at 2 m/s.
    is_inside = forecast.region().contains(scene.tracks.xy_m[:, 5:])
    assert is_inside.mean() == pytest.approx(0.9, abs=0.05)


def test_walkers_alone_do_not_shrink_the_regions_of_cars(discs, tmp_path):
    scene = swerving(11)
    walkers = dataclasses.replace(scene, targets=scene.targets[1::2])
    store = mfjax.data.write({"val": [walkers]}, window=NUSCENES.window, out=tmp_path)
    before, after = (
        model(swerving(9, agents=2)).region().area_m2
        for model in (mfjax.load(discs), mfjax.calibrate(discs, store))
    )
    assert (after[0] == before[0]).all() and (after[1] != before[1]).all()


def test_a_track_that_comes_in_several_data_counts_once(data):
    once, twice = (mfjax.calibrate("constant-velocity", [data] * n) for n in (1, 2))
    assert once.calibration.tracks == twice.calibration.tracks


def test_steps_beyond_the_data_have_no_bound_and_no_figures(data, tmp_path, caplog):
    short = store_of(tmp_path / "d", future_s=3, agents=40, only=[0])
    model = mfjax.calibrate(mfjax.load("constant-velocity"), short)
    assert "beyond 3 s" in caplog.text
    assert model(swerving(9, agents=2)).region().is_bounded[0].tolist() == [True] * 6 + [False] * 6
    result = mfjax.evaluate(model, data=data, split="test", where="scene=scene4")
    assert (result["region_coverage_90"], result["region_area_90"]) == (None, None)


def test_several_data_have_an_equal_say(data, tmp_path):
    times_s = np.arange(-4, 13)[:, None] / 2
    exact = make_scene(
        np.tile(times_s * [2, 0], (3000, 1, 1)), targets=[(n, 4) for n in range(3000)]
    )
    easy = mfjax.data.write({"val": [exact]}, window=NUSCENES.window, out=tmp_path / "d")
    model = mfjax.calibrate("constant-velocity", [data, easy.select("val")])
    # Half of the say is at 0, so the mixture's 90% is the other half's 80%.
    wanted_m2 = np.pi * np.square(6 * scipy.stats.rayleigh.ppf(0.8))
    assert model(swerving(9, agents=2)).region().area_m2[0, -1] == pytest.approx(
        wanted_m2, rel=0.12
    )


def test_raw_tracks_calibrate_a_model_for_tables_and_streams(cli, tmp_path):
    scene = swerving(0, agents=100)
    agents, frames = scene.tracks.valid.nonzero()
    x, y = scene.tracks.xy_m[agents, frames].T
    table = pd.DataFrame({"time": frames / 2, "track_id": agents, "across": x, "y": y})
    table.to_csv(file := tmp_path / "tracks.csv", index=False)
    out = tmp_path / "model"
    status, text, _ = cli("calibrate", "kalman-cv", file, "--out", out, "--column", "x=across")
    assert status == 0
    assert ["moving", "unknown", "100"] in [line.split() for line in text.splitlines()]
    model, table = mfjax.load(out), table.rename(columns={"across": "x"})
    forecast = model(table, at=2)
    rows = np.array(forecast.track_ids, int)
    is_inside = forecast.region().contains(scene.tracks.xy_m[rows, 5:])
    assert is_inside.mean() == pytest.approx(0.91, abs=0.011)  # The 91st of its own 100.

    stream = model.stream()
    for _, frame in table[table.time <= 2].groupby("time"):
        live = stream.update(frame)
    np.testing.assert_allclose(
        np.sort(live.region().area_m2, 0), np.sort(forecast.region().area_m2, 0)
    )
    empty = stream.update(None, time=2.5).region()
    assert empty.area_m2.shape == empty.contains(np.zeros((0, 12, 2))).shape == (0, 12)
    assert cli("predict", out, file, "--out", tmp_path / "f.csv", "--column", "x=across")[0] == 0


def test_max_targets_draws_from_all_the_scenes(simulated):
    scenes = simulated.select("train")
    model = mfjax.calibrate("constant-velocity", scenes, max_targets=scenes.num_examples // 3)
    assert len(model.calibration.scenes) > 0.7 * len(scenes)


def test_a_run_keeps_its_calibration_and_its_export_takes_it(
    calibrated_run, tiny_run, simulated, tmp_path
):
    names = [{path.name for path in run.iterdir()} for run in (calibrated_run, tiny_run)]
    assert names[0] == names[1] | {FILE}
    out, scene = mfjax.export(calibrated_run, out=tmp_path / "e"), simulated.select("val")[0]
    of_run, of_export = (mfjax.load(m)(scene).region().area_m2 for m in (calibrated_run, out))
    assert np.isfinite(of_run).all()
    np.testing.assert_array_equal(of_run, of_export)


@pytest.mark.slow
def test_a_new_folder_gets_an_export_and_keeps_it_until_overwritten(tiny_run, simulated, tmp_path):
    mfjax.calibrate(tiny_run, simulated.path, out=tmp_path, max_targets=100)
    assert not (tiny_run / FILE).exists()
    for model in (tiny_run, tmp_path):
        mfjax.export(model, out=tmp_path)
        assert mfjax.load(tmp_path).calibration
    mfjax.export(tiny_run, out=tmp_path, overwrite=True)
    assert mfjax.load(tmp_path).calibration is None


def test_it_warns_of_the_data_that_the_model_was_trained_on(tiny_run, simulated, caplog):
    mfjax.calibrate(tiny_run, simulated.path, max_targets=100)
    assert "was trained on" not in caplog.text
    mfjax.calibrate(tiny_run, simulated.path, split="train", max_targets=100)
    assert "regions will be too small" in caplog.text


def test_another_model_does_not_inherit_it(calibrated_run, discs, tmp_path, caplog):
    model = mfjax.load(calibrated_run)
    assert model.at_rate(5).calibration is model.with_mode_selection().calibration is not None
    assert model.with_variables(model.variables).calibration is None
    assert model.with_mode_selection(kept_modes=2).calibration is None
    assert model.with_adaptation(1, support="agent").calibration is None
    run = shutil.copytree(calibrated_run, tmp_path / "run")
    shutil.copy(discs / FILE, run)
    assert mfjax.load(run).calibration is None
    assert "made for other weights" in caplog.text
    (tmp_path / "alone").mkdir()
    shutil.copy(calibrated_run / FILE, tmp_path / "alone")
    with pytest.raises(mfjax.InputError, match="without its model"):
        mfjax.load(tmp_path / "alone")


def test_only_a_calibration_is_ever_replaced(discs, data, tiny_run, tmp_path):
    own, run = (shutil.copytree(p, tmp_path / p.name) for p in (discs, tiny_run))
    (camera := tmp_path / "camera").mkdir()
    for folder in (camera, run):
        (folder / FILE).write_text('{"focal_px": 900}')
    assert mfjax.load(run).calibration is None
    for model, out, overwrite, reason in [
        ("kalman-cv", own, False, "holds another calibration"),
        ("kalman-cv", camera, True, "is not mfjax's"),
        ("kalman-cv", data, True, "is not a calibrated physics model"),
        ("kalman-cv", run, True, "is not a calibrated physics model"),
        (tiny_run, own, True, "is not an export"),
        (run, run, True, "is not mfjax's"),
    ]:
        with pytest.raises(mfjax.InputError, match=reason):
            mfjax.calibrate(model, data, out=out, overwrite=overwrite)
    assert (own / FILE).read_bytes() == (discs / FILE).read_bytes()
    mfjax.calibrate(own, data, split="test", out=own, overwrite=True)
    assert len(mfjax.load(own).calibration.scenes) == 3


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [("0.5,", "0.6,", "fails its checksum"), ('version": 1', 'version": 2', "Upgrade mfjax")],
)
def test_an_edited_or_newer_file_is_refused(discs, tmp_path, old, new, reason):
    (tmp_path / FILE).write_text((discs / FILE).read_text().replace(old, new))
    with pytest.raises(mfjax.InputError, match=reason):
        mfjax.load(tmp_path)


def test_mistakes_are_explained(data, discs, tmp_path):
    tiny = store_of(tmp_path / "d", agents=8, one=[0], other=[1])
    (table := tmp_path / "short.csv").write_text("time,track_id,x,y\n0,a,0,0\n1,a,1,0\n")
    for source, options, reason in [
        ([], {}, "no data"),
        (pd.DataFrame({"time": [0]}), {}, "given a DataFrame"),
        ([swerving(0, agents=2)], {}, "given a Scene"),
        (tmp_path / "none", {}, "no such file"),
        (tiny, {}, "Give --split: one, other"),
        (tiny, {"split": "one"}, "needs at least 9"),
        (data, {"columns": {"x": "east"}}, "takes no --column"),
        (data, {"max_targets": 0}, "1 or more"),
        (table, {"split": "val"}, "takes no --split"),
        (table, {}, "flags of `mfjax prepare csv`"),
    ]:
        with pytest.raises(mfjax.InputError, match=reason):
            mfjax.calibrate("constant-velocity", source, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
    with pytest.raises(mfjax.InputError, match="cannot be written"):
        mfjax.calibrate(mfjax.load(discs), data, out=tmp_path / "out")
    with pytest.raises(mfjax.InputError, match="no weights to export"):
        mfjax.export(discs, out=tmp_path / "out")


@pytest.mark.slow
def test_the_report_gives_evaluates_figures(discs, data, tmp_path):
    scenes = {"data": data, "split": "test", "where": "scene=scene4"}
    page = mfjax.report([discs, "kalman-cv"], out=tmp_path, **scenes)
    text = lxml.html.parse(page).getroot().get_element_by_id("calibration").text_content()
    result = mfjax.evaluate(discs, **scenes)
    for figures in (result, result["groups"]["pedestrians"]):
        assert f"{100 * figures['region_coverage_90']:.1f}" in text
        assert f"{figures['region_area_90']:.1f}" in text
