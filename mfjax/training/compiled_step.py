"""A learner compiled for some devices: under `jit` over a mesh, or under `pmap`."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch
from mfjax._programs.jit import stored_jit, stored_result
from mfjax.config.schema import Config, TrainConfig
from mfjax.meta.compiling import options_for_tasks
from mfjax.models.base import Variables
from mfjax.parallel import sharding
from mfjax.parallel.mesh import count_slices, make_mesh
from mfjax.parallel.step import TrainState
from mfjax.training.flops import peak_flops_per_s, product_flops
from mfjax.training.learner import Learner
from mfjax.training.meta_learner import MetaLearner

_PMAP_AXIS = "devices"
_BATCHES_ON_DEVICE = 2
_BOOKKEEPING = ("log_every", "evaluate_every", "checkpoint_every", "best_metric", "profile")


class CompiledStep:
    """Nothing is compiled or allocated before use, so the devices may be a mere topology.

    Attributes:
        state_shapes: The state's shapes, each with its sharding.
        batch_shapes: The same of a global batch, as `advance` takes it.
        advance: The compiled `Learner.step`. It consumes the state that it is given.
        pretrain: The same for the steps of a first stage.
    """

    def __init__(self, config: Config, devices: Sequence[Any]):
        _check_batch_size(config, len(devices))
        fsdp_size = config.sharding.group_size(len(devices) // count_slices(devices))
        self.mesh = make_mesh(devices, fsdp_size=fsdp_size, model_size=config.sharding.model_size)
        self._batch_size, self._is_pmap = config.train.batch_size, config.sharding.mode == "pmap"
        everywhere, by_example = (
            sharding.replicated(self.mesh),
            sharding.split_by_example(self.mesh),
        )
        self._by_example = by_example

        config = _without_bookkeeping(config)
        learner_type = MetaLearner if config.meta else Learner
        if self._is_pmap:
            if len({device.process_index for device in devices}) > 1:
                raise InputError("sharding.mode=pmap runs on one host. For several, choose data.")
            self.learner = learner_type(config, axis_name=_PMAP_AXIS)
        else:
            self.learner = learner_type(config, mesh=self.mesh)

        initial = self.learner.initial_state
        shapes = stored_result(lambda: jax.eval_shape(initial), initial)
        self.state_shardings = sharding.state_shardings(shapes, self.mesh)
        _check_model_axis(config, self.state_shardings)
        self.state_shapes = jax.tree.map(
            lambda x, where: x.update(sharding=where), shapes, self.state_shardings
        )
        leading = (
            (len(devices), self._batch_size // len(devices))
            if self._is_pmap
            else (self._batch_size,)
        )
        self.batch_shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*leading, *x.shape[1:]), x.dtype, sharding=by_example),
            self.learner.blank_batch(),
        )

        self._whole = jax.jit(lambda tree: tree, out_shardings=everywhere)
        self.advance = self._compiled(self.learner)
        self.pretrain = self._compiled(dataclasses.replace(self.learner, is_pretraining=True))

    def _compiled(self, learner: Learner) -> Any:
        if self._is_pmap:
            return jax.pmap(
                learner.step,
                _PMAP_AXIS,
                in_axes=(None, 0),
                out_axes=None,
                devices=self.mesh.devices.ravel().tolist(),
                donate_argnums=0,
            )
        platform = self.mesh.devices.flat[0].platform
        return stored_jit(
            learner.step,
            in_shardings=(self.state_shardings, self._by_example),
            out_shardings=(self.state_shardings, sharding.replicated(self.mesh)),
            donate_argnums=0,
            compiler_options=options_for_tasks(platform) if learner.config.meta else None,
        )

    @property
    def num_parameters(self) -> int:
        return sum(array.size for array in jax.tree.leaves(self.state_shapes.variables["params"]))

    def flops(self, *, is_pretraining: bool = False, with_recomputed: bool = False) -> float:
        """Returns those of one step, over all devices."""
        step = self.pretrain if is_pretraining else self.advance
        shapes = (self.state_shapes, self.batch_shapes)

        def count() -> float:
            # A step that has compiler options cannot be traced inside another function.
            traced = jax.make_jaxpr(step)(*shapes) if self._is_pmap else step.trace(*shapes).jaxpr
            return product_flops(traced.jaxpr, with_recomputed)

        return stored_result(
            count, product_flops, self.learner, self.mesh, is_pretraining, with_recomputed
        )

    @property
    def peak_flops_per_s(self) -> float | None:
        """That of all the devices, if their kind is a known one."""
        peak = peak_flops_per_s(self.mesh.devices.flat[0].device_kind)
        return peak and peak * self.mesh.size

    @property
    def own_rows(self) -> list[int]:
        """The rows of a global batch that this host's devices hold, and so all that it reads."""
        places: Any = self._by_example.addressable_devices_indices_map((self._batch_size,))
        return sorted(row for (rows,) in places.values() for row in range(self._batch_size)[rows])

    def initial_state(self) -> TrainState:
        """Each device makes its own shards: the whole state is never in one place."""
        # It runs once, and on a CPU optimising it takes far longer than running it.
        is_cpu = self.mesh.devices.flat[0].platform == "cpu"
        return stored_jit(
            self.learner.initial_state,
            out_shardings=self.state_shardings,
            compiler_options={"xla_backend_optimization_level": 0} if is_cpu else None,
        )()

    def on_device(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Turns this host's `own_rows` into global batches, copying ahead of their use."""
        ahead: collections.deque[Batch] = collections.deque()
        for batch in batches:
            ahead.append(jax.tree.map(self._put, batch, self.batch_shapes))
            if len(ahead) == _BATCHES_ON_DEVICE:
                yield ahead.popleft()
        yield from ahead

    def on_host(self, variables: Variables) -> Variables:
        """Returns whole NumPy arrays. Every host must call it."""
        return jax.device_get(self._whole(variables))

    def _put(self, rows: np.ndarray, like: jax.ShapeDtypeStruct) -> jax.Array:
        if self._is_pmap:
            rows = rows.reshape(len(rows) // like.shape[1], *like.shape[1:])
        return jax.make_array_from_process_local_data(self._by_example, rows, like.shape)


def _without_bookkeeping(config: Config) -> Config:
    """Runs that differ only in these settings then find the same stored step."""
    usual = {name: getattr(TrainConfig, name) for name in _BOOKKEEPING}
    return dataclasses.replace(config, train=dataclasses.replace(config.train, **usual))


def _check_model_axis(config: Config, shardings: TrainState) -> None:
    size = config.sharding.model_size
    if size > 1 and not any("model" in each.spec for each in jax.tree.leaves(shardings)):
        raise InputError(
            f"sharding.model_size is {size}, which splits no layer of {config.model.name}. It "
            "needs a scanned stack of blocks whose heads or widths it divides. Set it to 1."
        )


def _check_batch_size(config: Config, devices: int) -> None:
    batch_size, parts = config.train.batch_size, config.train.accumulate
    if batch_size % (unit := devices * parts):
        in_parts = f" in {parts} parts (train.accumulate)" if parts > 1 else ""
        raise InputError(
            f"train.batch_size is {batch_size}, which does not divide among {devices} device(s)"
            f"{in_parts}. Choose a multiple of {unit}, such as {-(-batch_size // unit) * unit}."
        )
