"""From the name of a MODEL to a `Forecaster`."""

import dataclasses

from input_pipeline.benchmark import BENCHMARKS, NUSCENES, Window
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.files import StrPath
from mfjax.config.presets import preset_names
from mfjax.inference.forecaster import Forecaster
from mfjax.inference.physics import physics_forecaster
from mfjax.inference.trained import TrainedModel
from mfjax.models.base import Variables
from mfjax.runs import calibration_file
from mfjax.runs.catalogue import (
    DEFAULT_MODEL,
    PHYSICS_MODELS,
    SHIPPED_MODELS,
    folder_of,
    is_shipped,
)
from mfjax.runs.run_folder import Run
from mfjax.runs.variables import load_variables


def load(model: StrPath = DEFAULT_MODEL, *, window: Window | None = None) -> Forecaster:
    """Returns the forecaster of a run (its best checkpoint), an export, or a model by name.

    Args:
        window: The history, horizon and rate of a physics model; by default those of nuScenes.
            A trained model has its own.
    """
    if isinstance(model, str) and model in PHYSICS_MODELS:
        return physics_forecaster(model, window or NUSCENES.window)
    if calibration_file.is_physics(folder_of(model)):
        return _calibrated_physics(model, window)
    run = open_run(model)
    if window and window != run.config.features.spec.window:
        raise InputError(f"{model}: a trained model's window cannot be changed. Leave it out.")
    variables = load_variables(run.path)
    forecaster = trained_forecaster(run, variables)
    forecaster = dataclasses.replace(
        forecaster, calibration=calibration_file.read(run.path, variables)
    )
    return dataclasses.replace(forecaster, name=str(model)) if is_shipped(model) else forecaster


def open_run(model: StrPath) -> Run:
    """Opens the run or export that a MODEL names."""
    if not (folder := folder_of(model)).exists():
        if model in preset_names():
            raise InputError(f"{model} is a preset. Train it, then name the folder of that run.")
        names = [*SHIPPED_MODELS, *PHYSICS_MODELS]
        choices = [*names, "the path of a run folder or of an export"]
        raise unknown_name("model", str(model), names, listed=choices)
    return Run.open(folder)


def trained_forecaster(run: Run, variables: Variables) -> Forecaster:
    benchmark = BENCHMARKS.get(run.data["benchmark"])
    return Forecaster._of(
        TrainedModel(run.config, variables),
        name=str(run.path),
        _folder=run.path,
        trained_on=run.trained_on(),
        map_layers=tuple(run.data["map_layers"]),
        training_window=benchmark.window if benchmark else run.config.features.spec.window,
    )


def _calibrated_physics(model: StrPath, window: Window | None) -> Forecaster:
    name, own, calibration = calibration_file.read_physics(folder_of(model))
    if window and window != own:
        raise InputError(f"{model}: a calibrated model's window cannot be changed. Leave it out.")
    return dataclasses.replace(
        physics_forecaster(name, own), name=str(model), calibration=calibration
    )
