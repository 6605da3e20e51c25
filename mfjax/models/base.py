"""What every model's settings provide."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.features.spec import FeatureSpec
from mfjax.forecast import Forecast
from mfjax.mode_order import ModeChoice, ModeOrder
from mfjax.retiming import positions_between_steps

Variables = dict[str, Any]  # Flax's collections: `params`, and `batch_stats` where there are any.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Start:
    """What a model may consult before its first step.

    Attributes:
        sample_futures: Returns whole futures of the training scenes, each in its target's frame.
        supplied: The top-level parts that another run gives in full.
    """

    features: FeatureSpec
    seed: int
    sample_futures: Callable[[], Float[np.ndarray, "examples steps 2"]]
    supplied: frozenset[str] = frozenset()


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig(abc.ABC):
    """The settings beside `name` are those of `ModeChoice`."""

    name: str
    order: ModeOrder = "probability"
    kept_modes: int | None = None
    blend_modes: bool = False

    @property
    def choice(self) -> ModeChoice:
        return ModeChoice(
            order=self.order, kept_modes=self.kept_modes, blend_modes=self.blend_modes
        )

    @abc.abstractmethod
    def build(self, features: FeatureSpec) -> nn.Module:
        """Returns a module with `__call__(inputs: Inputs, training: bool) -> Forecast`.

        Raises:
            InputError: If the model needs a feature that is not among `features`.
        """

    @property
    def unread(self) -> tuple[str, ...]:
        """The groups of `features` that the model has no use for."""
        return ()

    @property
    def moves_modes(self) -> bool:
        """Whether training can change where the modes go, and not only how likely they are."""
        return True

    @property
    def sets_off_along_x(self) -> bool:
        """Whether it takes for granted that the target heads along +x."""
        return False

    @property
    def pretrained(self) -> tuple[str, ...]:
        """The parts that `train.pretrain` fits to the forecast's `auxiliary` loss, then freezes."""
        return ()

    @property
    def added_to_base(self) -> tuple[str, ...]:
        """The new parts of a model that is otherwise the trained run of `train.init_from`."""
        return ()

    @property
    def adapted_paths(self) -> tuple[str, ...]:
        """Patterns of the parameters that adaptation changes, unless `meta.adapts` is set."""
        return ("*",)

    @property
    def meta_learnt_paths(self) -> tuple[str, ...]:
        """The same of meta-training, unless `meta.learns` is set."""
        return ("*",)

    def starting_values(self, start: Start) -> Variables:
        """Returns those of the variables that start from a file or from the data."""
        return {}

    def positions_at(
        self, forecast: Forecast, window: Window, times_s: Float[np.ndarray, "times"]
    ) -> Float[Array, "batch modes times 2"]:
        """Returns where the modes are at other times than the model's own steps."""
        return positions_between_steps(forecast, window, times_s)
