"""Stacks of like blocks, whose weights are gathered one block at a time.

A stack is a module whose name ends in `blocks`, under `nn.scan`: its parameters lead with depth.
In it, the `model` axis splits layers as Shoeybi et al. (2019) do: those that widen by their
outputs, and those that follow by their inputs, so that devices exchange nothing in between.

Write the block under `nn.remat`, with the batch on the first axis of its activations. Dense layers
named `query`, `key`, `value`, `up`, `gate` or `widen` are split by their outputs, and those named
`out`, `output`, `down` or `narrow` by their inputs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

_STACK = "blocks"
_SPLIT_BY_OUTPUT = ("query", "key", "value", "up", "gate", "widen")
_SPLIT_BY_INPUT = ("out", "output", "down", "narrow")
_POOLED = ("data", "fsdp")  # Split over these alone, a batch is shared along `model`.
LEAST_SHARDED_SIZE = 1024  # Gathering a smaller array costs more than keeping copies of it.

Axes = list[str | None]


def is_stacked(path: Sequence[str]) -> bool:
    """Whether the array at this path, such as `("blocks", "up", "kernel")`, is in a stack."""
    return any(name.endswith(_STACK) for name in path[:-1])


def block_axes(mesh: Mesh, path: Sequence[str], shape: tuple[int, ...]) -> Axes:
    """Returns the mesh's axis, if any, that splits each axis of one block's array."""
    axes: Axes = [None] * len(shape)
    if len(shape) < 2 or math.prod(shape) < LEAST_SHARDED_SIZE:
        return axes
    if path[-1] == "kernel" and path[-2] in (*_SPLIT_BY_OUTPUT, *_SPLIT_BY_INPUT):
        wide = int(path[-2] in _SPLIT_BY_OUTPUT)  # The heads, where a kernel has an axis of them.
        if _splits(mesh, "model", shape[wide]):
            axes[wide] = "model"
    return with_fsdp(mesh, shape, axes)


def with_fsdp(mesh: Mesh, shape: tuple[int, ...], axes: Axes) -> Axes:
    """Gives `fsdp` the longest of the free axes that it divides."""
    free = [i for i, length in enumerate(shape) if not axes[i] and _splits(mesh, "fsdp", length)]
    longest = max(free, key=shape.__getitem__, default=None)
    return ["fsdp" if index == longest else axis for index, axis in enumerate(axes)]


def sharded_method(
    layer: nn.Module, name: str, method: Callable[..., Any], mesh: Mesh
) -> Callable[..., Any]:
    """Has a layer of a stack gather each parameter where it reads it, and so inside the scan."""
    if not is_stacked((*layer.path, name)) or mesh.shape["data"] == mesh.size:
        return method
    # `apply` works on a copy of the model, so this does not outlive the call.
    object.__setattr__(layer, "param", functools.partial(_gathered_param, layer, mesh))
    if name == "__call__" and isinstance(layer, nn.Dense | nn.DenseGeneral):
        if layer.name in _SPLIT_BY_OUTPUT:
            return functools.partial(_widen, method, mesh)
        if layer.name in _SPLIT_BY_INPUT:
            return functools.partial(_narrow, method, mesh, np.min(getattr(layer, "axis", -1)))
    return method


def _gathered_param(layer: nn.Module, mesh: Mesh, name: str, *args: Any, **kwargs: Any) -> Any:
    def gathered(array: Array) -> Array:
        axes = block_axes(mesh, (*layer.path, name), array.shape)
        # The first constraint is for the backward pass, where it splits the gradient again.
        stored = _laid_out(array, mesh, axes)
        return _laid_out(stored, mesh, [None if axis == "fsdp" else axis for axis in axes])

    return jax.tree.map(gathered, type(layer).param(layer, name, *args, **kwargs))


def _widen(method: Callable[[Array], Array], mesh: Mesh, inputs: Array) -> Array:
    """The devices along `model` pool their examples, and each computes some of the outputs."""
    return _by_feature(method(inputs), mesh, inputs.ndim - 1)


def _narrow(method: Callable[[Array], Array], mesh: Mesh, summed: int, inputs: Array) -> Array:
    """They add up their parts of the outputs, and each takes its own examples back."""
    if not _has_batch(outputs := method(_by_feature(inputs, mesh, summed % inputs.ndim)), mesh):
        return outputs
    return _by_example(_laid_out(outputs, mesh, [_POOLED]), mesh)


def _by_feature(array: Array, mesh: Mesh, axis: int) -> Array:
    if (
        _has_batch(array, mesh)
        and 0 < axis < array.ndim
        and _splits(mesh, "model", array.shape[axis])
    ):
        return _laid_out(array, mesh, [_POOLED, *[None] * (axis - 1), "model"])
    return _by_example(array, mesh)


def _by_example(array: Array, mesh: Mesh) -> Array:
    return _laid_out(array, mesh, [mesh.axis_names]) if _has_batch(array, mesh) else array


def _has_batch(array: Array, mesh: Mesh) -> bool:
    return array.ndim > 1 and len(array) % mesh.size == 0


def _splits(mesh: Mesh, axis: str, length: int) -> bool:
    return mesh.shape[axis] > 1 and length % mesh.shape[axis] == 0


def _laid_out(array: Array, mesh: Mesh, axes: Sequence[Any]) -> Array:
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec(*axes)))
