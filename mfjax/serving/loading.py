"""From the name of a MODEL to a `Forecaster`."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar, cast

import flax.linen as nn
import jax

from input_pipeline.benchmark import BENCHMARKS, NUSCENES, Window
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.features.batch import Batch, Inputs
from input_pipeline.files import StrPath
from mfjax.catalogue import PHYSICS_MODELS, SHIPPED_MODELS, folder_of, is_shipped
from mfjax.config.presets import preset_names
from mfjax.config.schema import Config, ShardingConfig
from mfjax.forecast import Forecast
from mfjax.mode_order import ModeChoice, choose_modes
from mfjax.models.base import Variables
from mfjax.physics.forecasters import physics_forecaster
from mfjax.serving.forecaster import Forecaster, Learnt
from mfjax.training import sharding
from mfjax.training.checkpoints import load_variables
from mfjax.training.compilation_cache import use_compilation_cache
from mfjax.training.run_folder import Run

_Kind = TypeVar("_Kind", bound=Forecaster)
_PIXELS_PER_BATCH = 2**20  # For each device. It keeps paper-size rasters within memory.


def load(model: StrPath, *, window: Window | None = None) -> Forecaster:
    """Returns the forecaster of a run (its best checkpoint), an export, or a model by name.

    Args:
        window: The history, horizon and rate of a physics model; by default those of nuScenes.
            A trained model has its own.
    """
    if isinstance(model, str) and model in PHYSICS_MODELS:
        return physics_forecaster(model, window or NUSCENES.window)
    run = open_run(model)
    if window and window != run.config.features.spec.window:
        raise InputError(f"{model}: a trained model's window cannot be changed. Leave it out.")
    use_compilation_cache()
    forecaster = trained_forecaster(run, load_variables(run.path))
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
    spec = run.config.features.spec
    pixels = spec.raster.shape[0] * spec.raster.shape[1] if spec.raster else 1
    on_each_device = min(max(_PIXELS_PER_BATCH // pixels, 1), Forecaster.batch_size)
    apply, learnt = _on_devices(run.config, variables)
    return Forecaster(
        name=str(run.path),
        features=spec,
        apply=apply,
        learnt=learnt,
        positions_at=run.config.model.positions_at,
        batch_size=jax.local_device_count() * on_each_device,
        trained_on=run.trained_on(),
        map_layers=tuple(run.data["map_layers"]),
        home=home.window if (home := BENCHMARKS.get(run.data["benchmark"])) else spec.window,
    )


def with_learnt(forecaster: _Kind, learnt: Learnt) -> _Kind:
    apply, learnt = _on_devices(*learnt)
    return dataclasses.replace(forecaster, apply=apply, learnt=learnt)


def _on_devices(config: Config, variables: Variables) -> tuple[Callable[[Batch], Forecast], Learnt]:
    mesh = sharding.make_mesh(jax.local_devices(), ShardingConfig())
    model = config.model.build(config.features.spec)
    variables = jax.device_put(variables, sharding.replicated(mesh))

    def apply(batch: Batch) -> Forecast:
        inputs = jax.device_put(batch.inputs, sharding.split_by_example(mesh))
        return _compiled(model, config.model.choice, variables, inputs)

    return apply, Learnt(config, variables)


def apply_model(
    model: nn.Module, choice: ModeChoice, variables: Variables, inputs: Inputs
) -> Forecast:
    forecast = cast(Forecast, model.apply(variables, inputs, training=False))
    return choose_modes(forecast._replace(auxiliary=None), choice)


_compiled = jax.jit(apply_model, static_argnums=(0, 1))
