import json
import subprocess

import numpy as np
import pytest
from PIL import Image

import mfjax
from tests.helpers import TINY, metrics_of, run_python
from tests.installing import plain_install


@pytest.mark.parametrize("command", ["--help", "train --help", "list", "inspect {data}"])
def test_light_commands_import_no_jax(simulated, command):
    script = """
import contextlib, sys
from mfjax.cli import main
with contextlib.suppress(SystemExit):
    main(sys.argv[1:])
print({"jax", "tensorflow_datasets"} & set(sys.modules))
"""
    output = run_python("-c", script, *command.format(data=simulated.path).split()).splitlines()
    assert len(output) > 3
    assert output[-1] == "set()"


def test_every_public_name_loads():
    assert [getattr(mfjax, name).__name__ for name in mfjax.__all__] == mfjax.__all__


def test_json_is_one_object_on_standard_output(cli, simulated, tiny_run, tmp_path):
    def as_json(*arguments):
        status, output, _ = cli(*arguments, "--json")
        assert status == 0
        return json.loads(output)

    listed = as_json("list")
    assert "stse" in listed["presets"]
    assert "physics-oracle" in listed["models"]
    assert "agentformer" in listed["formats"]
    val = as_json("inspect", simulated.path)["splits"]["val"]
    data = ("--data", simulated.path, "--split", "val")
    evaluated = as_json("evaluate", tiny_run, *data)
    assert (evaluated["examples"], evaluated["scenes"]) == (val["examples"], val["scenes"])
    assert (
        cli("predict", tiny_run, "--out", tmp_path / "f.csv", simulated.path, "--split=val")[0] == 0
    )
    scored = as_json("score", tmp_path / "f.csv", *data)
    assert metrics_of(scored) == pytest.approx(metrics_of(evaluated))
    assert f"{scored['min_fde_5']:.3f}" in cli("score", tmp_path / "f.csv", *data)[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("prepare nuscene {tmp} --out {tmp}/o", "Did you mean 'nuscenes'"),
        ("prepare nuscenes --out {tmp}/o", "needs a SOURCE"),
        ("prepare nuscenes {tmp}/nowhere --out {tmp}/o", "nowhere: no such folder"),
        ("prepare agentformer {data} --out {tmp}/o", "no scene files"),
        ("prepare simulated {tmp} --out {tmp}/o", "not read from a folder"),
        ("prepare simulated --out {data}/mfjax.json/o", "Check the path"),
        ("inspect {tmp}", "not prepared data"),
        ("train sts --data {data} --out {tmp}/o", "Did you mean 'stse'"),
        ("train stse size=small --data {data} --out {tmp}/o train.stps=1", "'train.steps'"),
        ("train stse --data {data} --out {tmp}/o data.split=test", "train, train_val, val"),
        ("train stse --data {data} --out {tmp}/o features.history_s=0.7", "whole number of steps"),
        ("train stse --data {data} --out {tmp}/o features.rate_hz=0", "rate_hz must be above 0"),
        ("train stse --data {data} --out {tmp}/o train.init_from={tmp}", "not a run"),
        ("evaluate constant_velocity --data {data} --split val", "'constant-velocity'"),
        ("evaluate {data} --data {data} --split val", "not a run"),
        ("evaluate constant-velocity --data {data} --split test", "train, train_val, val"),
        ("predict constant-velocity {data} --out {tmp}/o", "several splits"),
        ("predict constant-velocity {data} --out {tmp} --split val", "not a forecast file"),
        ("predict constant-velocity {data} --out {tmp}/o --split val --format x", "csv, nuscenes"),
        ("score {tmp}/f.csv --data {data} --split val", "f.csv: no such file"),
        ("score {tmp}/f.csv --data {data} --split val --official", "native nuScenes download"),
    ],
)
def test_a_mistake_gets_a_remedy_and_leaves_nothing(cli, simulated, tmp_path, command, message):
    status, output, error = cli(*command.format(tmp=tmp_path, data=simulated.path).split())
    assert (status, output) == (1, "")
    assert message in error.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_a_short_demo_prints_its_table_and_draws(cli, tmp_path):
    status, output, _ = cli("demo", "--out", tmp_path, "--scenes=12", *TINY)
    assert status == 0
    assert output.splitlines()[1].split() == ["constant-velocity", "physics-oracle", "stse"]
    for name in ("general-small.png", "forecasts.png"):
        red, _, blue = np.asarray(Image.open(tmp_path / name).convert("RGB"), int).T
        assert (blue - red > 100).sum() > 200
    page = (tmp_path / "report/index.html").read_text()
    assert "This traffic is simulated" in page
    assert "Training loss" in page
    assert cli("demo", "--out", tmp_path, "--scenes=12", *TINY)[:2] == (0, output)
    assert (tmp_path / "report/index.html").read_text() == page


@pytest.mark.slow
def test_the_demo_from_a_wheel_beats_constant_velocity_by_a_wide_margin(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    (work := tmp_path / "elsewhere").mkdir()
    subprocess.run([plain_install(tmp_path), "demo"], cwd=work, check=True)

    options = {"data": work / "mfjax-demo/data", "split": "val"}
    model = mfjax.evaluate(work / "mfjax-demo/run", **options)
    baseline = mfjax.evaluate("constant-velocity", **options)
    assert model["min_ade_1"] < 0.7 * baseline["min_ade_1"]
    assert model["min_ade_5"] < 0.3 * baseline["min_ade_5"]
