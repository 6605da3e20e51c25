"""The weights of `SiteAttention`, which a model's folder may hold beside its own."""

from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from flax import traverse_util

from input_pipeline import files
from input_pipeline.errors import InputError
from mfjax.runs.catalogue import WEIGHTS_FOLDER

FILE = "site_attention.safetensors"
_FREE_TO_USE = WEIGHTS_FOLDER / "general-sim"


def read(folder: Path | None) -> dict[str, Any]:
    """A model without weights of its own gets those that were learnt from simulated sites."""
    path = folder / FILE if folder and (folder / FILE).is_file() else _FREE_TO_USE / FILE
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
    except safetensors.SafetensorError:
        raise InputError(f"{path}: it is damaged. Restore it from a copy, or delete it.") from None
    return traverse_util.unflatten_dict(arrays, sep="/")


def write(folder: Path, params: Any) -> None:
    arrays = {k: np.asarray(v) for k, v in traverse_util.flatten_dict(params, sep="/").items()}
    with files.replacing(folder / FILE, binary=True) as file:
        file.write(safetensors.numpy.save(arrays))


def carry(source: Path, folder: Path) -> None:
    """They go with the model, whose terms they share."""
    if (source / FILE).is_file():
        write(folder, read(source))
    elif (folder / FILE).is_file():
        (folder / FILE).unlink()
