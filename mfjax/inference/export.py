"""`export`: a trained model as a small folder, for mfjax and for programs without it."""

import dataclasses
import functools
import re
from pathlib import Path, PurePath

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from mfjax.config.parsing import flatten
from mfjax.config.presets import load_config
from mfjax.inference import stablehlo
from mfjax.inference.forecaster import Forecaster
from mfjax.inference.loading import open_run
from mfjax.inference.trained import apply_model
from mfjax.models.base import Variables
from mfjax.runs import calibration_file, export_folder, licence, site_weights
from mfjax.runs.catalogue import PHYSICS_MODELS
from mfjax.runs.run_folder import Run
from mfjax.runs.variables import load_variables

_HUGGING_FACE_REPOSITORY = re.compile(r"\w[\w.-]*/[\w.-]+(?<!\.safetensors)")


def export(model: StrPath, *, out: StrPath, overwrite: bool = False) -> Path:
    """Writes a model's config, weights and StableHLO. Returns `out`, which serves as a MODEL.

    `out` must be new, empty or an export. Paths in the config are cut to their last name. The
    folder may then be read-only, and a file in it that is damaged, edited or missing is refused by
    name. A shipped model, or one that started from it, is exported with its `LICENSE`.

    mfjax itself does not need `model.stablehlo`. Deleting it halves the size, and exporting the
    folder onto itself makes it again. A model of your own needs its module to open in mfjax, but
    its StableHLO does not.

    Args:
        model: A run folder, whose best checkpoint is taken, or an export.
        overwrite: Whether to replace an export of another model.
    """
    if isinstance(model, Forecaster):
        raise InputError(f"{model.name}: give `export` the model's folder, not its forecaster.")
    is_physics = isinstance(model, str) and model in PHYSICS_MODELS
    if is_physics or calibration_file.is_physics(as_path(model)):
        raise InputError(f"{model} has no weights to export. Name the folder of a trained run.")
    run, folder = open_run(model), as_path(out)
    variables = load_variables(run.path)
    check_destination(run, variables, folder, overwrite)
    calibration = calibration_file.read(run.path, variables)
    owner = calibration_file.of_weights(variables)
    if calibration and not calibration_file.holds(folder, owner, calibration):
        calibration_file.check_destination(folder, overwrite)
    write(run, variables, folder)
    if calibration:
        calibration_file.write(folder, owner, calibration)
    elif overwrite:
        calibration_file.remove(folder)
    return folder


def check_destination(run: Run, variables: Variables, folder: Path, overwrite: bool) -> None:
    export_folder.check_destination(folder, _without_local_paths(run).config, variables, overwrite)


def write(run: Run, variables: Variables, folder: Path) -> None:
    run = _without_local_paths(run)
    config, spec = run.config, run.config.features.spec
    apply = functools.partial(apply_model, config.model.build(spec), config.model.choice)
    function = stablehlo.lower(apply, variables, spec)
    description = {**run.describe(), "stablehlo": stablehlo.signature(function)}
    export_folder.write(
        folder, description, variables, run.trained_on(), bytes(function.serialize())
    )
    licence.carry(run.path, folder)
    site_weights.carry(run.path, folder)


def _without_local_paths(run: Run) -> Run:
    """Keeps only each path's last name. The rest means nothing elsewhere, and may be private."""
    config = run.config
    names: dict[str, object] = {"data.mix": [PurePath(path).name for path in config.data.mix]}
    names["data.cache_dir"] = None
    if config.train.init_from:
        names["train.init_from"] = PurePath(config.train.init_from).name or "run"
    weights = str(flatten(config.to_dict()).get(key := "model.backbone.weights"))
    if "/" in weights and not _HUGGING_FACE_REPOSITORY.fullmatch(weights):
        names[key] = PurePath(weights).name
    data = {**run.data, "path": PurePath(run.data["path"]).name}
    return dataclasses.replace(run, config=load_config(config, names), data=data)
