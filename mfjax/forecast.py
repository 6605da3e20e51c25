"""What models return, in the target's frame, and what users get, in the world's."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from input_pipeline.features.batch import Array
from input_pipeline.scene import Scene


class Curve(NamedTuple):
    """A trajectory for each mode, as weights of a basis. Only Taylor's has a `centre`."""

    coefficients_m: Float[Array, "batch modes terms 2"]
    centre: Float[Array, "batch modes"] | None = None


class Forecast(NamedTuple):
    """A model's output for a batch.

    Attributes:
        logits: Their softmax is the modes' probabilities.
        order: The modes' numbers, most preferred first. Without it they go by probability.
        history_xy_m: Where each mode places the observed steps, if the decoder fits them too.
        attention: Each mode's weights over the cells of the map grid, if the model has them.
        covariance_m2: That of each position, if the model has them.
        anchors_m: The fixed trajectory that each mode is an offset from, if there is one.
        curve: A basis decoder's coefficients, which give positions at any time.
    """

    xy_m: Float[Array, "batch modes steps 2"]
    logits: Float[Array, "batch modes"]
    order: Int[Array, "batch modes"] | None = None
    history_xy_m: Float[Array, "batch modes history 2"] | None = None
    attention: Float[Array, "batch modes rows columns"] | None = None
    covariance_m2: Float[Array, "batch modes steps 2 2"] | None = None
    anchors_m: Float[Array, "batch modes steps 2"] | None = None
    curve: Curve | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SceneForecast:
    """World-frame forecasts for each of `scene.targets`, with the most preferred mode first.

    Attributes:
        modes: The model's own number for each mode. It is -1 for padding, where a file gives
            some targets fewer modes than others.
        probabilities: None for a file that has none.
        covariance_m2: That of each position, on the world's axes, if the model has them.
    """

    scene: Scene
    rate_hz: float
    xy_m: Float[np.ndarray, "targets modes steps 2"]
    modes: Int[np.ndarray, "targets modes"]
    probabilities: Float[np.ndarray, "targets modes"] | None
    covariance_m2: Float[np.ndarray, "targets modes steps 2 2"] | None = None
