"""The mesh of devices, and how batches and the training state lie on it."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import mesh_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from input_pipeline.errors import InputError
from mfjax.config.schema import ShardingConfig

# The batch is split over both axes. The state is split over "fsdp", and repeated over "data".
AXES = ("data", "fsdp")
_LEAST_SHARDED_SIZE = 1024  # Gathering a smaller array costs more than keeping copies of it.


def make_mesh(devices: Sequence[Any], config: ShardingConfig) -> Mesh:
    """One device is a mesh of one."""
    group = (config.fsdp_size or len(devices)) if config.mode == "fsdp" else 1
    if len(devices) % group:
        raise InputError(
            f"sharding.fsdp_size is {group}, which does not divide the {len(devices)} devices. "
            "Choose a divisor, or null for all of them."
        )
    shape = (len(devices) // group, group)
    if group == 1:
        return Mesh(np.reshape(devices, shape), AXES)
    return Mesh(mesh_utils.create_device_mesh(shape, devices, allow_split_physical_axes=True), AXES)


def replicated(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def split_by_example(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def split_state(mesh: Mesh, shape: tuple[int, ...]) -> NamedSharding:
    """Splits an array of the state along the longest of its axes that divides evenly."""
    group = mesh.shape["fsdp"]
    axes = [axis for axis, length in enumerate(shape) if length % group == 0]
    if group == 1 or not axes or np.prod(shape) < _LEAST_SHARDED_SIZE:
        return replicated(mesh)
    longest = max(axes, key=shape.__getitem__)
    return NamedSharding(mesh, PartitionSpec(*[None] * longest, "fsdp"))


def place(tree: Any, shardings: Any) -> Any:
    """Puts NumPy arrays that every host has in full on devices, each host only its own shards."""

    def put(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    return jax.tree.map(put, tree, shardings)
