"""Reading checkpoints back, and telling damage from a fault that may pass.

Each records checksums of its arrays, because the storage format alone lets some damage pass.

- If a checkpoint or a shard cannot be read, it is retried for about half a minute. The command then
  ends with status 75, and nothing is moved.
- If the newest checkpoint's content is wrong three times running, it moves to `RUN/damaged`, and
  the one before is used, with a warning.
- If a checkpoint does not fit the model's code, the error names the array, and nothing is moved.
"""

import contextlib
import json
import logging
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from etils import epath

from input_pipeline import files, retries
from input_pipeline.errors import InputError
from input_pipeline.process_state import importing_cleanly
from mfjax.meta.paths import name_of

with importing_cleanly():
    import orbax.checkpoint as ocp

logger = logging.getLogger(__name__)

Gather = Callable[[Any], list[Any]]  # Returns every host's value.

_METADATA, _COMMITTED = "_CHECKPOINT_METADATA", "commit_success.txt"
_LEAST_SLICE_BYTES = 16 * 2**20  # Replicas share the writing of an array only in parts this large.
_FAILURES_OF_DAMAGE = 3
# TensorStore raises ValueError for everything, so only its words tell what went wrong.
_OF_ACCESS = re.compile(r"^(PERMISSION_DENIED|UNAUTHENTICATED|Forbidden)")
_OF_STORAGE = re.compile(
    r"^(ABORTED|CANCELLED|DEADLINE_EXCEEDED|INTERNAL|RESOURCE_EXHAUSTED|UNAVAILABLE|UNKNOWN)"
    r"|OS error (?!(2|13)\b)|CURL error|retry attempts failed"
)


class Stored(NamedTuple):
    step: int
    items: dict[str, Any]
    score: float


class _Damaged(Exception):
    """The content of a checkpoint was wrong time after time."""


class _Misfit(Exception):
    """A checkpoint holds other arrays than the model has."""


def tree_handler() -> ocp.PyTreeCheckpointHandler:
    """By default Orbax would cut even the smallest array into a piece for every replica."""
    types = ocp.type_handlers
    arrays = types.ArrayHandler(min_slice_bytes_for_replica_parallel=_LEAST_SLICE_BYTES)
    registry = types.create_type_handler_registry(
        (jax.Array, arrays), (np.ndarray, types.NumpyHandler())
    )
    return ocp.PyTreeCheckpointHandler(type_handler_registry=registry)


def finished_steps(folder: epath.Path) -> list[int]:
    """Orbax's own list would leave out, silently, a step that it failed to look at."""

    def listed() -> list[int]:
        try:
            paths = [path for path in folder.iterdir() if re.fullmatch(r"[0-9]+", path.name)]
        except (FileNotFoundError, NotADirectoryError):
            return []
        if files.is_cloud(folder):  # Elsewhere, a checkpoint gets its name once it is whole.
            paths = [path for path in paths if (path / _COMMITTED).exists()]
        return sorted(int(path.name) for path in paths)

    return retries.patiently(listed, folder)


def newest_sound(
    folder: epath.Path,
    steps: list[int],
    like: dict[str, Any],
    gather: Gather = lambda value: [value],
) -> tuple[Stored | None, list[epath.Path]]:
    """Returns the newest checkpoint that reads back whole, and the damaged ones above it.

    Args:
        like: For each wanted item, its shapes with their shardings, so that a host reads only its
            own shards. Or None, to read it whole into NumPy.
        gather: With it, all hosts retry together and reach one verdict.

    Raises:
        TransientError: If a checkpoint that may be sound cannot be read just now.
    """
    damaged: list[epath.Path] = []
    for step in sorted(steps, reverse=True):
        path = folder / str(step)
        try:
            return _read_or_condemn(path, like, gather), damaged
        except _Damaged as error:
            logger.warning(f"{path} is damaged ({error}). Trying the checkpoint before it.")
            damaged.append(path)
    return None, damaged


def checksum(tree: Any) -> int:
    """Sums the arrays' bits modulo 2^32, which no sharding or order can change."""
    arrays = jax.tree.leaves(tree)
    return int((_sum_of_bits if isinstance(arrays[0], np.ndarray) else _sum_on_devices)(arrays))


def is_of_storage(error: BaseException) -> bool:
    """Whether the disk or the network failed, which says nothing of what is stored."""
    return any(
        retries.may_pass(each) or _OF_STORAGE.search(str(each)) for each in _with_causes(error)
    )


def is_of_access(error: BaseException) -> bool:
    return any(
        isinstance(each, PermissionError) or _OF_ACCESS.match(str(each))
        for each in _with_causes(error)
    )


def cause_of(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200] or type(error).__name__


def _read_or_condemn(path: epath.Path, like: dict[str, Any], gather: Gather) -> Stored:
    failures_of_content = 0

    def attempt() -> Stored:
        nonlocal failures_of_content
        fault = None
        try:
            stored, expected = _read(path, like)
        except Exception as error:  # Orbax and TensorStore raise all kinds.
            fault = _kind_of(error, path), cause_of(error)
        faults = dict(filter(None, gather(fault)))
        if not faults:
            # Summing involves every host, so none may start before all have their shards.
            is_right = {name: checksum(tree) for name, tree in stored.items.items()} == expected
            if all(gather(is_right)):
                return stored
            faults = {"content": "its arrays do not match their checksum"}
        if "access" in faults:
            raise InputError(f"{path}: access is denied. Let this account read it.")
        if "misfit" in faults:
            raise InputError(
                f"{path}: it does not fit this model ({faults['misfit']}). Resume with the code "
                "and the library versions that wrote it, or train into another folder."
            )
        failures_of_content = 0 if "other" in faults else failures_of_content + 1
        if failures_of_content == _FAILURES_OF_DAMAGE:
            raise _Damaged(faults["content"])
        raise OSError(faults.get("other") or faults["content"])

    return retries.retrying(attempt, path)


def _read(path: epath.Path, like: dict[str, Any]) -> tuple[Stored, dict[str, int]]:
    """Returns a checkpoint, and the checksums that its items should have."""
    notes, items = json.loads((path / _METADATA).read_text())["custom_metadata"], {}
    with contextlib.closing(tree_handler()) as handler:
        for name, shapes in like.items():
            tree = handler.metadata(path / name).tree
            if shapes is None:
                how = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), tree)
            else:
                _check_fit(tree, shapes)
                how = jax.tree.map(lambda x: ocp.ArrayRestoreArgs(sharding=x.sharding), shapes)
            args = ocp.args.PyTreeRestore(shapes, restore_args=how)
            items[name] = handler.restore(path / name, args=args)
    expected = {name: notes["checksums"][name] for name in like}
    return Stored(int(path.name), items, notes.get("score", math.inf)), expected


def _check_fit(stored: Any, wanted: Any) -> None:
    found, needed = (
        {name_of(path): tuple(array.shape) for path, array in jax.tree.leaves_with_path(tree)}
        for tree in (stored, wanted)
    )
    for name in needed | found:
        if found.get(name) != needed.get(name):
            there, here = (shapes.get(name, "missing") for shapes in (found, needed))
            raise _Misfit(f"{name} is {there} in it, and {here} in the model")


def _kind_of(error: Exception, path: epath.Path) -> str:
    """Returns `access`, `misfit`, `content`, or `other` for whatever is no evidence of damage."""
    if isinstance(error, _Misfit):
        return "misfit"
    if is_of_access(error):
        return "access"
    of_content = (FileNotFoundError, LookupError, TypeError, ValueError)
    if is_of_storage(error) or not isinstance(list(_with_causes(error))[-1], of_content):
        return "other"
    try:
        if not files.is_cloud(path):
            _look_at_all(path)
    except OSError as failure:
        return "access" if isinstance(failure, PermissionError) else "other"
    return "content"


def _look_at_all(folder: os.PathLike[str]) -> None:
    """Orbax takes a file for missing if the disk fails to say whether it is there."""
    with os.scandir(folder) as entries:
        for entry in entries:
            entry.stat()
            if entry.is_dir():
                _look_at_all(entry)


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__


def _sum_of_bits(arrays: list[Any]) -> Any:
    stack: Any = np.stack if isinstance(arrays[0], np.ndarray) else jnp.stack
    return stack([_words(x).sum(dtype=np.uint32) for x in arrays]).sum(dtype=np.uint32)


_sum_on_devices = jax.jit(_sum_of_bits)


def _words(array: Any) -> Any:
    """Returns the bits as 32-bit words, or element by element where rows do not fill whole ones."""
    array = array if array.ndim else array.reshape(1)
    size = array.dtype.itemsize
    return array.view(np.uint32 if array.shape[-1] * size % 4 == 0 else f"uint{8 * size}")
