"""Names a compiled program by everything that it depends on."""

import dataclasses
import enum
import functools
import hashlib
import importlib
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

import input_pipeline
from mfjax import _lazy

_OWN = ("mfjax", "input_pipeline")
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy")
_KNOWN = frozenset({*_OWN, *_LIBRARIES, "builtins"})
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_LAYOUTS = (jax.sharding.Mesh, jax.sharding.NamedSharding, jax.sharding.SingleDeviceSharding)
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")
_IDLE_SETTINGS = ("cache", "log")  # They change no program, and the command sets some.


class UnknownCodeError(Exception):
    """A value brings code or state that a key cannot vouch for, such as a user's own module."""


def of_call(function: Any, *arguments: Any) -> str:
    """Returns a key that needs no tracing.

    Raises:
        UnknownCodeError: If the program may differ while the key stays the same.
    """
    try:
        code = _source_digest(), _library_versions()
    except OSError as error:
        raise UnknownCodeError from error
    return _key(code, _described((function, *arguments)))


def of_traced(lowered: jax.stages.Lowered, suffix: str, *arguments: Any) -> str:
    """Returns a key for any code at all, from its trace without the suffix of its name."""
    leaves, tree = jax.tree.flatten(arguments)
    described = [_layout(leaf) if type(leaf) in _LAYOUTS else repr(leaf) for leaf in leaves]
    trees = [(str(each), _node_types(each)) for each in (lowered.in_tree, lowered.out_tree, tree)]
    return _key(lowered.as_text().replace(suffix, ""), trees, described)


def _node_types(tree: jax.tree_util.PyTreeDef) -> list[str]:
    """A tree's text gives a class's name without its module."""
    if (node := tree.node_data()) is None:
        return []
    return [repr(node[0]), *(name for child in tree.children() for name in _node_types(child))]


def _key(*parts: Any) -> str:
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _IDLE_SETTINGS)
    )
    variables = [os.environ.get(name) for name in _VARIABLES]
    flax = sorted(item for item in os.environ.items() if item[0].startswith("FLAX_"))
    return hashlib.sha256(repr((parts, settings, variables, flax, _machine())).encode()).hexdigest()


def _described(value: Any) -> Any:
    """Returns plain values whose `repr` differs whenever what they stand for does."""
    kind: Any = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, type | types.FunctionType):
        return _name_of(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _described(value.node_data()), _described(value.children())
    if isinstance(value, np.dtype):
        return "dtype", value.str, value.type.__name__
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return "array", str(value.dtype), value.shape, value.tobytes()
    if kind in _LAYOUTS:
        return _layout(value)
    if isinstance(value, types.MethodType):
        return "method", value.__name__, _described(value.__self__)
    if kind is functools.partial:
        return "partial", _described((value.func, value.args, value.keywords))
    return _name_of(kind), _contents(value)


@functools.lru_cache(64)
def _layout(value: Any) -> tuple[str, list[int]]:
    mesh = getattr(value, "mesh", value)
    devices = mesh.devices.flat if isinstance(mesh, jax.sharding.Mesh) else value.device_set
    return repr(value), [device.id for device in devices]


def _contents(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, frozenset):
        return sorted(repr(_described(item)) for item in value)
    if isinstance(value, dict):
        return [_described(item) for item in value.items()]
    if dataclasses.is_dataclass(value):
        return [_described(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise UnknownCodeError(type(value))


@functools.lru_cache(1024)
def _name_of(code: Any) -> tuple[str, str]:
    """A lambda, a closure, or a class that was made at run time is not what its name leads to."""
    module, name = code.__module__ or "", code.__qualname__
    if code is type(None):
        return module, name
    found = getattr(sys.modules.get(module), name, None)
    is_found = code is found or code is getattr(found, "__wrapped__", None)
    if not is_found or module.partition(".")[0] not in _KNOWN:
        raise UnknownCodeError(code)
    return module, name


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for module in (_lazy, input_pipeline):
        root = Path(module.__file__ or "").parent
        paths = sorted(
            f"{folder}/{name}"
            for folder, _, names in os.walk(root)
            for name in names
            if name.endswith(".py")
        )
        if not paths:
            raise UnknownCodeError(root)
        for path in paths:
            with open(path, "rb", buffering=0) as file:  # noqa: PTH123
                if os.fstat(file.fileno()).st_mtime > _lazy.IMPORTED_AT_S:
                    raise UnknownCodeError(path)  # What runs is no longer on the disk.
                digest.update(f"{path.removeprefix(str(root))}\0".encode() + file.read() + b"\0")
    return digest.hexdigest()


@functools.cache
def _library_versions() -> list[str]:
    return [importlib.import_module(name).__version__ for name in _LIBRARIES]


@functools.cache
def _machine() -> tuple[Any, ...]:
    """Machines with other instruction sets, or numbers of cores, may share a home folder."""
    devices = jax.local_devices()
    backend = [devices[0].client.platform_version, *(each.device_kind for each in devices)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return sys.version, jax.__version__, jaxlib.version.__version__, backend, cores, _processor()


def _processor() -> list[str]:
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.node()]
    named = ("model", "flags", "Features", "CPU part")
    return [platform.machine(), *(line for line in first.splitlines() if line.startswith(named))]
