"""The folder of an export. Reading it writes nothing, and needs no StableHLO.

- `export.json` has the format version, the resolved config, a summary of the training data, library
  versions, the StableHLO's signature and the files' SHA-256 checksums.
- `weights.safetensors` has every Flax variable by its path, such as `params/decoder/hidden/kernel`.
- `trained_on.txt` has a digest of each scene that shaped the weights.
- `model.stablehlo` is the model with its weights, as `jax.export` serialises it.
- `calibration.json` has the quantiles of its regions, if it is calibrated.
- `site_attention.safetensors`, if it is there, is the small network that watches a site. A model of
  the preset `general` without one uses that of `general-sim`.
"""

import contextlib
import hashlib
import json
import re
import urllib.parse
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import traverse_util

from input_pipeline import files
from input_pipeline.errors import InputError
from mfjax.config.parsing import flatten
from mfjax.config.schema import Config
from mfjax.models.base import Variables

FORMAT_VERSION = 1
MANIFEST, WEIGHTS, STABLEHLO = "export.json", "weights.safetensors", "model.stablehlo"
TRAINED_ON = "trained_on.txt"
_PATH_SETTINGS = ("data.mix", "train.init_from", "model.backbone.weights")
_REMEDY = "Restore the export from a copy, or export the run again."
_KINDS = {"F": "float", "BF": "bfloat", "I": "int", "U": "uint", "C": "complex"}
_IRREGULAR_TYPES = {"BOOL": "bool", "F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2"}
_LEFTOVER = re.compile(r"\..+\.\d+\.partial")  # What a write that was killed leaves.


def is_export(folder: Path) -> bool:
    """Whether the folder is an export, or what is left of one."""
    return any((folder / name).is_file() for name in (MANIFEST, WEIGHTS, STABLEHLO))


def read_manifest(folder: Path) -> dict[str, Any]:
    """Returns the manifest of an export whose files are all as they were written."""
    manifest = _sound_manifest(folder)
    for name in (WEIGHTS, TRAINED_ON):
        _sound_bytes(folder, name, manifest)
    if (folder / STABLEHLO).exists():
        _sound_bytes(folder, STABLEHLO, manifest)
    return manifest


def read_variables(folder: Path) -> Variables:
    # Not `safetensors.numpy.load`, which knows only NumPy's own types.
    stored = safetensors.deserialize(_sound_bytes(folder, WEIGHTS, _sound_manifest(folder)))
    arrays = {}
    for name, tensor in stored:
        array = np.frombuffer(tensor["data"], _dtype(tensor["dtype"])).reshape(tensor["shape"])
        arrays[tuple(map(urllib.parse.unquote, name.split("/")))] = array
    return traverse_util.unflatten_dict(arrays)


def weights_digest(variables: Variables) -> str:
    return _sha256(_serialised(variables))


def check_destination(out: Path, config: Config, variables: Variables, overwrite: bool) -> None:
    """Only an export may be replaced, and without `overwrite` only by one of the same model."""
    if _is_ours(out):
        if not (overwrite or _holds(out, config, variables)):
            raise InputError(
                f"{out}: it holds another export. Choose another folder, or --overwrite."
            )
    elif not is_unused(out):
        raise InputError(f"{out}: it exists and is not an export. Choose a new or empty folder.")


def is_unused(out: Path) -> bool:
    if not out.exists():
        return True
    return not out.is_file() and all(_LEFTOVER.fullmatch(path.name) for path in out.iterdir())


def write(
    out: Path,
    description: Mapping[str, Any],
    variables: Variables,
    trained_on: Iterable[str],
    stablehlo: bytes,
) -> None:
    """No file takes its place until all are written, so a full disk spoils no earlier export."""
    contents = {
        WEIGHTS: _serialised(variables),
        STABLEHLO: stablehlo,
        TRAINED_ON: "".join(f"{digest}\n" for digest in sorted(trained_on)).encode(),
    }
    checksums = {name: _sha256(content) for name, content in contents.items()}
    manifest = {"format_version": FORMAT_VERSION, **description, "sha256": checksums}
    manifest["checksum"] = checksum(manifest)
    contents[MANIFEST] = f"{json.dumps(manifest, indent=2)}\n".encode()
    # They arrive in reverse: first the manifest, which marks the folder as ours, and last the
    # weights, without which it does not open.
    with contextlib.ExitStack() as stack:
        for name, content in contents.items():
            file = stack.enter_context(files.replacing(out / name, binary=True))
            file.write(content)
            file.flush()


def _dtype(code: str) -> np.dtype:
    """Takes the safetensors name of a type, such as `F32`."""
    kind = code.rstrip("0123456789")
    return jnp.dtype(_IRREGULAR_TYPES.get(code) or _KINDS[kind] + code.removeprefix(kind))


def _serialised(variables: Variables) -> bytes:
    arrays = {
        "/".join(urllib.parse.quote(key, safe="") for key in path): np.asarray(array, order="C")
        for path, array in traverse_util.flatten_dict(variables).items()
    }
    return safetensors.numpy.save(arrays)


def _is_ours(out: Path) -> bool:
    """Other programs use these names too, so one file of the right name proves nothing."""
    if all((out / name).is_file() for name in (WEIGHTS, STABLEHLO, TRAINED_ON)):
        return True
    return (out / MANIFEST).is_file() and b'"target_frame"' in (out / MANIFEST).read_bytes()


def _holds(out: Path, config: Config, variables: Variables) -> bool:
    try:
        stored = _sound_manifest(out)
        has_weights = stored["sha256"][WEIGHTS] == weights_digest(variables)
        # Read first, since an older export lacks the settings that were added later.
        return has_weights and _model_of(Config.from_dict(stored["config"])) == _model_of(config)
    except InputError:
        return False


def _model_of(config: Config) -> dict[str, Any]:
    """Leaves out the settings that may hold a path, which older exports kept whole."""
    return {k: v for k, v in flatten(config.to_dict()).items() if k not in _PATH_SETTINGS}


def _sound_manifest(folder: Path) -> dict[str, Any]:
    path = _present(folder / MANIFEST)
    manifest = files.read_manifest(path, FORMAT_VERSION)
    if manifest.pop("checksum", None) != checksum(manifest):
        raise InputError(f"{path}: it is damaged or edited, for it fails its checksum. {_REMEDY}")
    return manifest


def _sound_bytes(folder: Path, name: str, manifest: Mapping[str, Any]) -> bytes:
    content = _present(folder / name).read_bytes()
    if name == TRAINED_ON:  # Git on Windows changes line ends.
        content = content.replace(b"\r\n", b"\n")
    if _sha256(content) != manifest["sha256"][name]:
        is_pointer = content.startswith(b"version https://git-lfs")
        raise InputError(
            f"{folder / name}: it is only a Git LFS pointer. Run `git lfs pull`."
            if is_pointer
            else f"{folder / name}: it is damaged, for it fails its checksum. {_REMEDY}"
        )
    return content


def _present(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"{path}: it is missing, so the export is damaged. {_REMEDY}")
    return path


def checksum(tree: Mapping[str, Any]) -> str:
    """That of the values, so a file that is saved with another layout still passes."""
    return _sha256(json.dumps(tree, sort_keys=True, separators=(",", ":")).encode())


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
