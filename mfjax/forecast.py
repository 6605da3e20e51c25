"""What models return, in the target's frame, and what users get, in the world's."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from input_pipeline.benchmark import Window
from input_pipeline.errors import InputError
from input_pipeline.features.spec import Array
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
        velocity_mps: The mean velocity since the step before, if the model forecasts it too.
        neighbours_xy_m: A joint model's forecast of the neighbours, in each of the target's modes.
        auxiliary: A loss of the model's own, which needs no future.
    """

    xy_m: Float[Array, "batch modes steps 2"]
    logits: Float[Array, "batch modes"]
    order: Int[Array, "batch modes"] | None = None
    history_xy_m: Float[Array, "batch modes history 2"] | None = None
    attention: Float[Array, "batch modes rows columns"] | None = None
    covariance_m2: Float[Array, "batch modes steps 2 2"] | None = None
    anchors_m: Float[Array, "batch modes steps 2"] | None = None
    curve: Curve | None = None
    velocity_mps: Float[Array, "batch modes steps 2"] | None = None
    neighbours_xy_m: Float[Array, "batch modes neighbours steps 2"] | None = None
    auxiliary: Float[Array, "batch"] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class SceneForecast:
    """World-frame forecasts for each of `scene.targets`, with the most preferred mode first.

    Attributes:
        modes: The model's own number for each mode. It is -1 for padding, where a file gives
            some targets fewer modes than others.
        probabilities: None for a file that has none.
        covariance_m2: That of each position, on the world's axes, if the model has them.
        uncertainty: A Shifts submission's own measure for each target. Higher is less sure.
    """

    scene: Scene
    rate_hz: float
    xy_m: Float[np.ndarray, "targets modes steps 2"]
    modes: Int[np.ndarray, "targets modes"]
    probabilities: Float[np.ndarray, "targets modes"] | None
    covariance_m2: Float[np.ndarray, "targets modes steps 2 2"] | None = None
    uncertainty: Float[np.ndarray, "targets"] | None = None

    def fits(self, window: Window) -> bool:
        """Whether the forecasts have the window's rate and horizon."""
        steps = self.xy_m.shape[2]
        return steps == window.future_steps and math.isclose(self.rate_hz, window.rate_hz)

    def to_commonroad(self, frame: int) -> dict[int | str, dict[str, np.ndarray]]:
        """Returns the first modes of the targets at a frame, as CommonRoad's planners take them.

        Each obstacle's id, an integer where it is one, leads to its `pos_list` of shape (steps, 2)
        and its `cov_list` of shape (steps, 2, 2). A frame without targets gives an empty dict.
        """
        if self.covariance_m2 is None:
            raise InputError(
                "CommonRoad's planners need covariances, and these forecasts have none. "
                "Use a model that gives them, such as autoencoder-mlp or kalman-cv."
            )
        obstacles: dict[int | str, dict[str, np.ndarray]] = {}
        for row in np.flatnonzero(self.scene.targets[:, 1] == frame):
            name = self.scene.tracks.ids[self.scene.targets[row, 0]]
            is_integer = name.isdecimal() and str(int(name)) == name  # So 007 stays apart from 7.
            obstacles[int(name) if is_integer else name] = {
                "pos_list": self.xy_m[row, 0].copy(),
                "cov_list": self.covariance_m2[row, 0].copy(),
            }
        return obstacles
