"""What every model's settings provide."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import numpy as np
from jaxtyping import Array, Float

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError
from input_pipeline.features.spec import FeatureSpec
from input_pipeline.loader import Futures
from mfjax.data.forecast import Forecast
from mfjax.layers.retiming import positions_between_steps
from mfjax.models.mode_selection import ModeChoice, ModeOrder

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
    sample_futures: Callable[[], Futures]
    supplied: frozenset[str] = frozenset()


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelConfig(abc.ABC):
    """The `model` group of a config. Each model has a subclass, with settings of its own.

    Attributes:
        name: Which model it is, or `MODULE:CLASS` for a Flax module of your own.
        order: Which modes a forecaster puts first. `probability` goes by that. `trained` takes the
            first mode, then the next four by probability, then the rest, and suits
            `loss.first_mode` and `loss.first_five`. The others each time add the mode that most
            lowers an expected cost, under the model's own probabilities. For `expected_error` that
            is minADE. For `coverage` it is the chance of a miss, 1 - exp(-d / 2 m) for a greatest
            distance d. For `balanced`, which suits hundreds of candidates, it is minADE plus 6 m
            for a miss, 1 - exp(-d² / 3.92 m²), and minADE alone for the first mode.
        kept_modes: How many modes it offers, by default all. Each of the others hands its
            probability to the nearest kept mode.
        blend_modes: Whether each mode then moves to a weighted mean of the model's modes near it,
            which lowers that cost for the first 1, 5 and 10. A mean of two routes may leave the
            road.

    Examples:
        >>> config = mfjax.load_config("nuscenes-small").model
        >>> isinstance(config, mfjax.models.ModelConfig), config.kept_modes
        (True, 10)
    """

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

    def _build_for_forecasts(self, features: FeatureSpec) -> nn.Module:
        """Returns a module of the same variables that need not initialise, train or adapt."""
        return self.build(features)

    def check_features(self, features: FeatureSpec) -> None:  # noqa: B027
        """Refuses features that a new model would misread. Stored runs keep theirs."""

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
        """Patterns of the parameters that adaptation changes, unless `meta.inner_params` is set."""
        return ("*",)

    @property
    def meta_learnt_paths(self) -> tuple[str, ...]:
        """The same of meta-training, unless `meta.outer_params` is set."""
        return ("*",)

    def starting_values(self, start: Start) -> Variables:
        """Returns those of the variables that start from a file or from the data."""
        return {}

    def positions_at(
        self, forecast: Forecast, window: Window, times_s: Float[np.ndarray, "times"]
    ) -> Float[Array, "batch modes times 2"]:
        """Returns where the modes are at other times than the model's own steps."""
        return positions_between_steps(forecast, window, times_s)


def check_forecast_shapes(name: str, forecast: Any, window: Window) -> None:
    """Takes what the model of that name returns for a batch of one."""
    steps = window.future_steps
    if not isinstance(forecast, Forecast):
        raise InputError(f"{name} returns a {type(forecast).__name__}. Return an mfjax.Forecast.")
    xy_shape, logits_shape = forecast.xy_m.shape, forecast.logits.shape
    if len(logits_shape) != 2 or xy_shape != (1, logits_shape[1], steps, 2) or logits_shape[0] != 1:
        raise InputError(
            f"{name} returns xy_m of shape {xy_shape} and logits of shape {logits_shape} for one "
            f"example. Return (batch, modes, {steps}, 2) and (batch, modes)."
        )
    if forecast.auxiliary is not None and forecast.auxiliary.shape != (1,):
        raise InputError(f"{name}: its `auxiliary` must have one value for each example.")
