"""The manual's code, run as a reader would type it."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from tests.docs.pages import PAGES, README, ROOT, TUTORIALS, name_of, run, runnable
from tests.installing import build_wheel, uv

pytestmark = pytest.mark.slow

GUIDES = [page for page in PAGES if runnable(page) and page not in (README, *TUTORIALS)]


def assert_is_a_picture(path):
    assert len(np.unique(Image.open(path).convert("L"))) > 50


def check_readme(output, folder):
    x_m, y_m = map(float, output.splitlines()[0].strip("[] ").split())
    assert (x_m, y_m) == pytest.approx((8 + 6 * 8, 0), abs=10)  # The van keeps to about 8 m/s.


def check_forecast(output, folder):
    assert output.startswith("(3, 6, 60, 2)")
    assert_is_a_picture(folder / "forecast.png")
    assert len((folder / "forecasts.csv").read_text().splitlines()) == 1 + 3 * 6 * 60


def check_own_model(output, folder):
    constant_velocity, model = map(float, output.split())
    assert model < constant_velocity / 2
    assert_is_a_picture(folder / "own-model.png")


def check_meta_learning(output, folder):
    ordinary, maml = ([float(x) for x in line.split()[-2:]] for line in output.splitlines())
    assert maml[0] > ordinary[0]
    assert maml[1] < 0.97 * ordinary[1]
    assert_is_a_picture(folder / "meta-learning.png")


def check_pod(output, folder):
    assert {path.name for path in folder.glob("runs/pod/checkpoints/*")} == {"40", "200"}
    assert 'id="verdict"' in (folder / "report/index.html").read_text()


def follow(page, folder, python):
    """A tutorial starts in an empty folder, and must show what its text says that it will."""
    folder.mkdir()
    check = globals()[f"check_{page.stem.lower().replace('-', '_')}"]
    check(run(page, folder, python), folder)


@pytest.mark.parametrize("page", [README, *TUTORIALS], ids=name_of)
def test_a_tutorial_does_what_it_says(page, tmp_path):
    follow(page, tmp_path / "empty", sys.executable)


@pytest.mark.parametrize("page", GUIDES, ids=name_of)
def test_a_guide_runs(page, simulated, tiny_run, tmp_path):
    if page.name != "train.md":  # That one makes them.
        shutil.copytree(simulated.path, tmp_path / "data/sim")
        shutil.copytree(tiny_run, tmp_path / "runs/sim")
    rows = [f"{n / 10},{car},{car * n / 2},{4 * car}\n" for n in range(400) for car in (1, 2)]
    (tmp_path / "tracks.csv").write_text("".join(["time,track_id,x,y\n", *rows]))
    run(page, tmp_path, sys.executable)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("version", ["3.11", "3.13"])
def test_the_tutorials_run_on_an_installed_package(version, source, tmp_path, monkeypatch):
    """The newest releases of its requirements are installed, and git gives the last commit."""
    found = shutil.which(f"python{version}")
    if not found or subprocess.run([found, "--version"], capture_output=True).returncode:
        pytest.skip(f"It needs python{version}.")
    for name in ("PYTHONPATH", "XLA_FLAGS"):
        monkeypatch.delenv(name, raising=False)
    python = tmp_path / "venv/bin/python"
    package = build_wheel(tmp_path) if source == "wheel" else f"git+{ROOT.as_uri()}"
    uv("venv", "--python", found, tmp_path / "venv")
    uv("pip", "install", "--python", python, package)
    for page in (README, *TUTORIALS):
        follow(page, tmp_path / page.stem, python)
