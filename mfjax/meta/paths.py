"""Parameters chosen by their paths, such as `decoder/hidden/kernel`."""

import fnmatch
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from input_pipeline.errors import InputError

ByPath = dict[str, Any]
_PATHS_SHOWN = 8


def name_of(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def matches(path: str, patterns: Sequence[str]) -> bool:
    """A pattern may hold `*` and `?`. One that names a module takes all that is in it."""
    return any(
        fnmatch.fnmatchcase(path, pattern) or fnmatch.fnmatchcase(path, f"{pattern}/*")
        for pattern in patterns
    )


def select(params: Any, patterns: Sequence[str]) -> ByPath:
    """Returns the arrays that match any of the patterns, each of which must match some."""
    arrays = {name_of(path): array for path, array in jax.tree.leaves_with_path(params)}
    for pattern in patterns:
        if not any(matches(path, [pattern]) for path in arrays):
            modules = dict.fromkeys(path.rpartition("/")[0] or path for path in arrays)
            raise InputError(
                f"No parameter's path matches {pattern!r}. The paths include "
                f"{', '.join(list(modules)[:_PATHS_SHOWN])}."
            )
    return {path: array for path, array in arrays.items() if matches(path, patterns)}


def replaced(params: Any, arrays: Mapping[str, Any]) -> Any:
    return jax.tree.map_with_path(lambda path, array: arrays.get(name_of(path), array), params)
