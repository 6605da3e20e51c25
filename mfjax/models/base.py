"""What every model's settings provide."""

import abc
import dataclasses

import flax.linen as nn

from input_pipeline.features.spec import FeatureSpec
from mfjax.mode_order import ModeOrder


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig(abc.ABC):
    name: str
    order: ModeOrder = "probability"

    @abc.abstractmethod
    def build(self, features: FeatureSpec) -> nn.Module:
        """Returns a module with `__call__(inputs: Inputs, training: bool) -> Forecast`.

        Raises:
            InputError: If the model needs a feature that is not among `features`.
        """
