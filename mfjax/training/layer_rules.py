"""Rules applied to Flax's own layers from outside, so that no model need know how it is run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

_TYPED_LAYERS = (nn.Conv, nn.Dense, nn.DenseGeneral, nn.BatchNorm, nn.LayerNorm)


@dataclasses.dataclass(frozen=True)
class LayerRules:
    """An interceptor for `nn.intercept_methods`.

    Attributes:
        rows: Each example's place in the global batch. Dropout draws an example's mask from its
            place, and so does not depend on how the batch is split.
        axis_name: The `pmap` axis, if any, over which BatchNorm pools its statistics.
        dtype: What layers compute in, unless the model gives them a dtype of their own.
    """

    rows: Int[Array, "batch"]
    axis_name: str | None = None
    dtype: str = "float32"

    def __call__(self, method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        layer = context.module
        if context.method_name != "__call__":
            return method(*args, **kwargs)
        if isinstance(layer, nn.Dropout):
            return self._drop_by_example(layer, method, *args, **kwargs)
        # `apply` works on a copy of the model, so these changes do not outlive the call.
        if isinstance(layer, nn.BatchNorm) and self.axis_name:
            object.__setattr__(layer, "axis_name", self.axis_name)
        if isinstance(layer, _TYPED_LAYERS) and layer.dtype is None and self.dtype != "float32":
            object.__setattr__(layer, "dtype", jnp.dtype(self.dtype))
        return method(*args, **kwargs)

    def _drop_by_example(
        self,
        layer: nn.Dropout,
        method: Callable[..., Array],
        inputs: Array,
        *args: Any,
        **kwargs: Any,
    ) -> Array:
        if inputs.shape[:1] != self.rows.shape or kwargs.get("rng") is not None:
            return method(inputs, *args, **kwargs)
        key = layer.make_rng(layer.rng_collection)

        def drop(example: Array, row: Array) -> Array:
            return method(example[None], *args, **kwargs | {"rng": jax.random.fold_in(key, row)})[0]

        return jax.vmap(drop)(inputs, self.rows)
