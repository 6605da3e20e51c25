"""`export`: a trained model as a small folder, for mfjax and for programs without it."""

import dataclasses
import functools
from pathlib import Path, PurePath

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from mfjax.catalogue import PHYSICS_MODELS
from mfjax.serving import export_folder, stablehlo
from mfjax.serving.forecaster import Forecaster
from mfjax.serving.loading import apply_model, open_run
from mfjax.training.checkpoints import load_variables


def export(model: StrPath, *, out: StrPath, overwrite: bool = False) -> Path:
    """Writes a model's config, weights and StableHLO. Returns `out`, which serves as a MODEL.

    Args:
        model: A run folder, whose best checkpoint is taken, or an export.
        overwrite: Whether to replace an export of another model.
    """
    if isinstance(model, Forecaster):
        raise InputError(f"{model.name}: give `export` the model's folder, not its forecaster.")
    if isinstance(model, str) and model in PHYSICS_MODELS:
        raise InputError(f"{model} has no weights to export. Name the folder of a trained run.")
    run, folder = open_run(model), as_path(out)
    config, variables = run.config, load_variables(run.path)
    export_folder.check_destination(folder, config, variables, overwrite)

    spec = config.features.spec
    apply = functools.partial(apply_model, config.model.build(spec), config.model.choice)
    function = stablehlo.lower(apply, variables, spec)
    # Where the data lay means nothing on another machine.
    run = dataclasses.replace(run, data={**run.data, "path": PurePath(run.data["path"]).name})
    description = {**run.describe(), "stablehlo": stablehlo.signature(function)}
    export_folder.write(
        folder, description, variables, run.trained_on(), bytes(function.serialize())
    )
    return folder
