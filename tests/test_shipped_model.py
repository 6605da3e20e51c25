"""The weights that come with the package, as a user meets them."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import shapely

import mfjax
from mfjax.metrics.intervals import SceneTotals
from mfjax.runs.catalogue import folder_of
from mfjax.runs.run_folder import Run
from tests.helpers import make_scene, straight
from tests.installing import CHECKOUT, plain_install

NAME = "nuscenes-small"

# The best of each column in the papers.
PAPERS = {"min_ade_1": 3.44, "min_ade_5": 1.50, "min_ade_10": 1.14}
PAPERS |= {"min_fde_1": 7.93, "min_fde_5": 3.05, "min_fde_10": 2.08}
PAPERS |= {"miss_rate_5": 0.57, "miss_rate_10": 0.45, "off_road_rate": 0.07}


@pytest.fixture(scope="module")
def model():
    return mfjax.load(NAME)


def road(*corners_m):
    return mfjax.RoadMap(drivable_area=mfjax.Polygons.of([[corners_m]]))


def test_the_weights_are_small_and_from_the_preset_as_it_stands():
    folder = folder_of(NAME)
    assert sum(file.stat().st_size for file in folder.iterdir()) < 10e6
    assert Run.open(folder).config == mfjax.load_config(NAME)
    assert NAME in mfjax.list_available()["models"]


def test_only_a_run_or_export_of_the_same_name_hides_it(tiny_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / NAME).mkdir()
    assert mfjax.load(NAME).trained.config.model.name == "pathfinder"
    shutil.copytree(tiny_run, tmp_path / NAME, dirs_exist_ok=True)
    assert mfjax.load(NAME).trained.config.model.name == "stse"


@pytest.mark.parametrize("rows", [21, 6])
def test_it_continues_a_table_without_a_map_from_a_long_or_short_history(rows, cli, tmp_path):
    lines = [f"{step / 10},van,{690000 + 0.6 * step},{5330000 + 0.8 * step}" for step in range(21)]
    (tmp_path / "tracks.csv").write_text("\n".join(["time,track_id,x,y", *lines[-rows:]]))
    status, _, error = cli("predict", NAME, tmp_path / "tracks.csv", "--out", tmp_path / "f.csv")
    assert status == 0
    assert f"so {NAME} forecasts" in error
    table = np.genfromtxt(tmp_path / "f.csv", delimiter=",", names=True)
    (first,) = table[(table["rank"] == 0) & (table["step"] == 4)]
    assert [first["x"], first["y"]] == pytest.approx([690024, 5330032], abs=1.5)
    assert table["probability"][table["step"] == 1].sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_it_follows_a_bend_that_only_the_map_shows(model, side):
    turn_rad = np.linspace(0, np.pi / 2, 12)
    bend_m = np.stack([10 + 20 * np.sin(turn_rad), 20 - 20 * np.cos(turn_rad)], axis=-1)
    street = shapely.LineString(np.array([(-60, 0), *bend_m, (30, 90)]) * [1, side]).buffer(4)

    def share_on_street(road_map):
        forecast = model(make_scene([straight(8)], road_map=road_map))
        stays = shapely.contains_xy(street, *forecast.xy_m[0].T).all(axis=0)
        return forecast.probabilities[0][stays].sum()

    assert share_on_street(road(*street.exterior.coords)) > 0.9
    assert share_on_street(mfjax.RoadMap()) < 0.3


def test_it_slows_for_a_queue_in_its_lane_and_not_for_pedestrians_it_never_learnt(model):
    street = road((-60, -6), (150, -6), (150, 6), (-60, 6))

    def driven_m(kind=None):
        others = [straight(0, present_m=(25, 0))] if kind is not None else []
        classes = [mfjax.AgentClass.CAR, *[kind] * len(others)]
        scene = make_scene([straight(7), *others], classes=classes, road_map=street)
        return model(scene).xy_m[0, 0, -1, 0]

    assert driven_m(mfjax.AgentClass.CAR) < driven_m() - 8
    assert driven_m(mfjax.AgentClass.PEDESTRIAN) == driven_m()


@pytest.mark.slow
def test_adapting_and_fine_tuning_both_help_on_other_traffic(model, simulated, tmp_path):
    def error_m(forecaster):
        return mfjax.evaluate(forecaster, data=simulated.path, split="train")["min_ade_5"]

    before_m = error_m(model)
    assert (
        error_m(model.with_adaptation(10, scenes=simulated.select("train"), step_size=0.1))
        < before_m
    )
    overrides = [f"train.init_from={NAME}", "train.steps=60", "train.batch_size=16"]
    overrides += ["optimizer.learning_rate=5e-4"]
    run = mfjax.train(NAME, data=simulated.path, out=tmp_path / "run", overrides=overrides)
    assert error_m(run) < before_m
    assert mfjax.load(run).trained_on > model.trained_on


@pytest.mark.slow
def test_it_does_nearly_as_well_on_the_native_tables_as_on_the_extract(model, mini, challenge):
    native = {scene.id: scene for split in mini.splits for scene in mini.select(split)}
    extract = [scene for scene in challenge.select("val") if scene.id in native]
    assert sum(len(scene.targets) for scene in extract) == 353

    def error_m(scenes):
        return SceneTotals.of(model.forecast_scenes(scenes)).mean("min_ade_5").value

    assert error_m(extract) == pytest.approx(1.55, abs=0.006)
    assert error_m([native[scene.id] for scene in extract]) == pytest.approx(1.63, abs=0.006)


@pytest.mark.slow
def test_an_installed_wheel_gives_the_documented_figures(challenge, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    command = [plain_install(tmp_path), "evaluate", NAME, "--data", challenge.path]
    output = subprocess.check_output([*command, "--split", "val", "--json"], cwd=tmp_path)

    result = json.loads(output)
    assert (result["examples"], result["modes"], result["comparable"]) == (9041, 10, True)
    assert not set(challenge.select("val").targets_digests) & mfjax.load(NAME).trained_on
    assert all(result[key] < best for key, best in PAPERS.items())
    card = (CHECKOUT / "docs/reference/nuscenes-small.md").read_text()
    (row,) = re.findall(rf"^\| `{NAME}` \| \d.*", card, re.M)
    documented = [float(figure) for figure in re.findall(r"\d\.\d+", row)]
    assert [result[key] for key in PAPERS] == pytest.approx(documented, abs=0.006)
