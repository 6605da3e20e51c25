"""A trained model as its config and its variables, and its compiled forward pass."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.core
import flax.linen as nn
import jax
import numpy as np

from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch, Inputs, blank_batch
from input_pipeline.features.spec import FeatureSpec
from mfjax._programs.jit import stored_jit
from mfjax.config.schema import Config, FeaturesConfig
from mfjax.data.forecast import Forecast
from mfjax.meta import paths
from mfjax.models.base import Variables, check_forecast_shapes
from mfjax.models.building import features_of
from mfjax.models.imported import config_of
from mfjax.models.mode_selection import ModeChoice, choose_modes
from mfjax.parallel import make_mesh, sharding
from mfjax.parallel.applying import apply_for_inference


class TrainedModel(NamedTuple):
    config: Config
    variables: Variables

    @classmethod
    def from_module(
        cls, module: nn.Module, variables: Variables, features: FeatureSpec | None
    ) -> "TrainedModel":
        """Traces the module once, so that a mistake shows here and not at the first forecast."""
        name, spec = type(module).__name__, features_of(module, features)
        config = Config(model=config_of(module, spec), features=FeaturesConfig.of(spec))
        trained = cls(config, _as_dicts(variables))
        check_forecast_shapes(name, trained.forecast_shapes(), spec.window)
        return trained

    @property
    def module(self) -> nn.Module:
        return self.config.model.build(self.config.features.spec)

    def forecast_shapes(self) -> Forecast:
        """Returns the shapes of the module's forecast for one example."""
        apply = functools.partial(apply_for_inference, self.module)
        return jax.eval_shape(apply, self.variables, blank_batch(self.config.features.spec).inputs)

    def with_variables(self, variables: Variables) -> "TrainedModel":
        variables = _as_dicts(variables)
        wanted, given = (_shapes(tree) for tree in (self.variables, variables))
        for path in wanted | given:
            if wanted.get(path) != given.get(path):
                raise InputError(
                    f"{path} is {given.get(path, 'missing')} in these variables, and "
                    f"{wanted.get(path, 'missing')} in the model's. Give every collection, as in "
                    "{**forecaster.variables, 'params': params}."
                )
        return self._replace(variables=variables)

    def on_devices(self) -> "TrainedModel":
        """Copies the variables, since a train step may consume the arrays that it is given."""
        everywhere = sharding.replicated(make_mesh(jax.local_devices()))
        return self._replace(variables=jax.device_put(jax.device_get(self.variables), everywhere))

    def compiled(self) -> Callable[[Batch], Forecast]:
        model = self.config.model
        module, choice = model._build_for_forecasts(self.config.features.spec), model.choice
        by_example = sharding.split_by_example(make_mesh(jax.local_devices()))

        def apply(batch: Batch) -> Forecast:
            inputs = jax.device_put(batch.inputs, by_example)
            return _compiled(module, choice, self.variables, inputs)

        return apply


def apply_model(
    module: nn.Module, choice: ModeChoice, variables: Variables, inputs: Inputs
) -> Forecast:
    forecast = apply_for_inference(module, variables, inputs)
    return choose_modes(forecast._replace(auxiliary=None), choice)


_compiled = stored_jit(apply_model, static_argnums=(0, 1))


def _as_dicts(variables: Any) -> Variables:
    if not (isinstance(variables, Mapping) and "params" in variables):
        raise InputError("The variables have no `params`. Give them as {'params': params, ...}.")
    return flax.core.unfreeze(dict(variables))


def _shapes(variables: Variables) -> dict[str, tuple[int, ...]]:
    return {paths.name_of(path): np.shape(x) for path, x in jax.tree.leaves_with_path(variables)}
