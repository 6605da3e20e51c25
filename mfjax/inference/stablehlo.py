"""A model as a StableHLO function of named arrays, which holds its weights.

Inputs are named after the fields of `mfjax.Inputs`, such as `target.xy_m`, `neighbours.valid` and
`raster`, and `export.json` has their shapes and types. The outputs are `xy_m`, `probabilities`,
`modes`, which is the model's own number for each, and `covariance_m2` if the model has it. Modes
come in order of preference, and step i, counted from 1, is i / `rate_hz` seconds ahead.

With `R = [[cos h, -sin h], [sin h, cos h]]` for the target's heading `h`, a world position is
`present + R @ xy`, and a world covariance is `R @ covariance @ R.T`. `h` is 0 if
`features.align_heading` is false. Add in float64, since UTM coordinates do not fit float32.

For a runtime without JAX, `mlir_module_serialized` is the bytecode. The first argument of its
`main` is an `int32` that picks the platform: 0 for CPU, 1 for CUDA and 2 for TPU. The inputs
follow, and the results come, in the order of `export.json`.

On a CPU, 64 nuScenes forecasts of a trained `stse size=small`, which reach up to 76 m, equal the
run's at its batch size of 64. At a batch size of 20 they differ by up to 1.1e-5 m, which is float32
rounding. GPUs and TPUs multiply at a lower precision by default.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from input_pipeline.features.batch import Inputs, blank_batch
from input_pipeline.features.spec import Array, FeatureSpec
from mfjax.data.forecast import Forecast
from mfjax.models.base import Variables

PLATFORMS = ("cpu", "cuda", "tpu")
_LOCATION_DEPTH = "jax_traceback_in_locations_limit"


def by_name(inputs: Inputs) -> dict[str, Array]:
    """Returns the arrays by names such as `target.xy_m`, for programs that lack our types."""
    leaves = jax.tree.leaves_with_path(inputs)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def lower(
    apply: Callable[[Variables, Inputs], Forecast], variables: Variables, spec: FeatureSpec
) -> jax.export.Exported:
    """Returns the function for every platform and any batch size. `apply` must set the order."""
    blank = blank_batch(spec).inputs
    examples = by_name(blank)

    def forecast(arrays: dict[str, jax.Array]) -> dict[str, jax.Array]:
        rows = [arrays[name][None] for name in examples]
        # XLA would otherwise fold the weights together, and round differently from the run.
        weights = jax.lax.optimization_barrier(variables)
        return _outputs(apply(weights, jax.tree.unflatten(jax.tree.structure(blank), rows)))

    (batch,) = jax.export.symbolic_shape("batch")
    shapes = {
        name: jax.ShapeDtypeStruct((batch, *array.shape[1:]), array.dtype)
        for name, array in examples.items()
    }
    # The model sees a batch of one, so that `len(x)` and the like work in anyone's module.
    batched = jax.jit(jax.vmap(forecast), keep_unused=True)
    with _without_source_paths():
        return jax.export.export(batched, platforms=PLATFORMS)(shapes)


def signature(function: jax.export.Exported) -> dict[str, Any]:
    """Describes the arrays, in the order of the module's arguments and results."""
    (inputs,), _ = jax.tree.unflatten(function.in_tree, function.in_avals)
    outputs = jax.tree.unflatten(function.out_tree, function.out_avals)
    return {
        "platforms": list(function.platforms),
        "inputs": _described(inputs),
        "outputs": _described(outputs),
    }


def _outputs(forecast: Forecast) -> dict[str, jax.Array]:
    """Returns a lone example's forecast, with the most preferred mode first."""
    assert forecast.order is not None
    modes = forecast.order[0].astype(jnp.int32)
    parts = {
        "xy_m": forecast.xy_m,
        "probabilities": jax.nn.softmax(forecast.logits),
        "covariance_m2": forecast.covariance_m2,
    }
    preferred = {name: jnp.asarray(x)[0][modes] for name, x in parts.items() if x is not None}
    return {"modes": modes, **preferred}


def _described(arrays: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {"dtype": array.dtype.name, "shape": ["batch", *array.shape[1:]]}
        for name, array in arrays.items()
    }


@contextlib.contextmanager
def _without_source_paths() -> Iterator[None]:
    """An export is passed on to others, and would name the folders of the machine that made it."""
    depth = jax.config.values[_LOCATION_DEPTH]
    jax.config.update(_LOCATION_DEPTH, 0)
    try:
        yield
    finally:
        jax.config.update(_LOCATION_DEPTH, depth)
