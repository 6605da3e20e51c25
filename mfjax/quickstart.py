"""`demo`: the whole pipeline on simulated traffic, with no download."""

import logging
from pathlib import Path
from typing import Any

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from input_pipeline.store.writer import prepare
from mfjax.config.presets import Overrides, load_config
from mfjax.config.schema import Config, OptimizerConfig
from mfjax.evaluation.commands import evaluate
from mfjax.inference.forecaster import Forecaster
from mfjax.inference.loading import load
from mfjax.reporting.gallery import save_gallery
from mfjax.reporting.report import check_destination, report
from mfjax.runs.catalogue import DEFAULT_MODEL
from mfjax.runs.run_folder import Run
from mfjax.training.start import train

logger = logging.getLogger(__name__)

# For so short a run, coarser pixels and Muon get further than the preset does.
_SETTINGS = {
    "size": "small",
    "train": {"steps": 1600, "evaluate_every": 800, "validation_examples": 1000},
    "optimizer": {"kind": "muon", "learning_rate": 5e-3, "beta2": 0.98},
    "model": {"dropout": 0, "interaction.stride": 1},
    "features.raster.resolution_m": 2,
}
# Those of release 0.1.0, whose demos can still be resumed.
_EARLIER_SETTINGS = {"size": "small", "train.steps": 2000, "train.evaluate_every": 500}
_BASELINES = ("constant-velocity", "physics-oracle")
_SCENES_DRAWN = 8
_ADAPTATION: dict[str, Any] = {"adapt_steps": 3, "support": "domain"}


def demo_config(overrides: Overrides) -> Config:
    return load_config(load_config("stse", _SETTINGS), overrides)


def demo(
    out: StrPath = "mfjax-demo", *, scenes: int = 600, overrides: Overrides = ()
) -> dict[str, dict[str, Any]]:
    """Simulates traffic, trains a small model, and reports on it in `out/report/index.html`.

    It draws the shipped model's forecasts in `out/general-small.png` before it trains, and the new
    model's in `out/forecasts.png`. Returns the results of the new model and the physics baselines
    on unseen scenes, by name. Run again, it goes on from where it stopped.
    """
    data, run, picture = (as_path(out) / name for name in ("data", "run", "forecasts.png"))
    config, first_picture = demo_config(overrides), as_path(out) / f"{DEFAULT_MODEL}.png"
    for path, made_before in ((first_picture, data), (picture, run)):
        if path.exists() and not made_before.exists():
            raise InputError(f"{path}: it exists, and no demo drew it. Choose another folder.")
    if (stored := _optimizer_of(run)) not in (None, config.optimizer):
        earlier = load_config(load_config("stse", _EARLIER_SETTINGS), overrides)
        config = earlier if earlier.optimizer == stored else config
    check_destination(report_folder := as_path(out) / "report")

    logger.info("Simulating traffic into %s", data)
    store = prepare("simulated", out=data, scenes=scenes)
    drawn, baseline = store.select("val")[:_SCENES_DRAWN], load("constant-velocity")

    def draw(model: Forecaster, count: int, path: Path) -> None:
        save_gallery([(model(scene), baseline(scene)) for scene in drawn[:count]], path)

    draw(load(DEFAULT_MODEL).for_data(store.benchmark.window), _SCENES_DRAWN // 2, first_picture)
    logger.info("Drew forecasts of %s, which comes with mfjax, in %s", DEFAULT_MODEL, first_picture)

    model = load(train(config, data=data, out=run))

    logger.info("Scoring the model and the baselines on unseen scenes")
    results = {name: evaluate(name, data=data, split="val") for name in _BASELINES}
    results[config.model.name] = evaluate(model, data=data, split="val")

    draw(model, _SCENES_DRAWN, picture)
    logger.info("Drew some of the new model's forecasts in %s", picture)

    # The Kalman filter is there for its ellipses.
    models = {name: name for name in (*_BASELINES, "kalman-cv")} | {config.model.name: model}
    page = report(models, data=data, split="val", out=report_folder, **_ADAPTATION)
    logger.info("Open the report in a browser: %s", page)
    return results


def _optimizer_of(run: Path) -> OptimizerConfig | None:
    return Run.open(run).config.optimizer if (run / "run.json").exists() else None
