"""A preset's model as a plain Flax module, and its initial variables."""

from typing import Protocol

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError
from input_pipeline.features.batch import blank_batch
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.loader import Futures, sample_futures
from input_pipeline.store.reader import Selection
from mfjax.models.base import ModelConfig, Start, Variables
from mfjax.parallel.applying import init_with_output


class _Config(Protocol):
    """What is read of `mfjax.Config`, which is above this package."""

    @property
    def model(self) -> ModelConfig: ...
    def feature_spec(self, window: Window | None = None) -> FeatureSpec: ...


def build(config: _Config, *, window: Window | None = None) -> nn.Module:
    """Returns a config's model, which is called as `module(inputs, training=False)`.

    It takes `Inputs` and returns a `Forecast`. The `features` of each of ours say what its batches
    must hold, and `module.clone(dtype=jnp.bfloat16)` changes what it computes in.

    Args:
        config: What `mfjax.load_config` returns.
        window: The data's window, for the spans and rate that the config leaves open. By default
            that of the preset's own benchmark.

    Examples:
        >>> model = mfjax.models.build(mfjax.load_config("stse", {"size": "small"}))
        >>> variables = mfjax.models.init(model, key)
        >>> batch = next(mfjax.data.batches(scenes, model.features, batch_size=4))
        >>> jax.jit(model.apply)(variables, batch.inputs).xy_m.shape
        (4, 10, 12, 2)
    """
    if not isinstance(getattr(config, "model", None), ModelConfig):
        raise InputError(f"{config!r} is not a config. Make one with `mfjax.load_config`.")
    config.model.check_features(features := config.feature_spec(window))
    return config.model.build(features)


def init(
    module: nn.Module,
    key: jax.Array,
    features: FeatureSpec | None = None,
    *,
    scenes: Selection | None = None,
) -> Variables:
    """Returns a model's initial variables, as `mfjax train` starts from them.

    It is `module.init` on a blank batch, and then gives one of our models what is not random: the
    ImageNet weights that its config names, and its anchors.

    Args:
        features: The inputs that it reads. By default `module.features`.
        scenes: The training scenes, from which a model that has anchors chooses them.

    Examples:
        >>> model = mfjax.models.build(mfjax.load_config("multipath", {"size": "small"}))
        >>> sorted(mfjax.models.init(model, key, scenes=scenes))
        ['batch_stats', 'constants', 'params']
    """
    spec = features_of(module, features)
    inputs = blank_batch(spec).inputs
    variables = jax.jit(lambda key: init_with_output(module, key, inputs)[1])(key)
    if not isinstance(config := getattr(module, "config", None), ModelConfig):
        return variables

    def futures() -> Futures:
        if not isinstance(scenes, Selection):
            raise InputError("This model has anchors. Pass scenes=store.select('train') for them.")
        return sample_futures(scenes, spec, seed=0, mirror=False)

    given = config.starting_values(Start(features=spec, seed=0, sample_futures=futures))
    arrays = traverse_util.flatten_dict(variables)
    for path, array in traverse_util.flatten_dict(given).items():
        arrays[path] = jnp.asarray(array, arrays[path].dtype)
    return traverse_util.unflatten_dict(arrays)


def features_of(module: nn.Module, given: FeatureSpec | None) -> FeatureSpec:
    if not isinstance(spec := given or getattr(module, "features", None), FeatureSpec):
        name = type(module).__name__
        raise InputError(f"{name} has no FeatureSpec as its `features`. Pass `features`.")
    return spec
