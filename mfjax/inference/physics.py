"""The physics models, by name."""

import functools
from collections.abc import Callable

from input_pipeline.benchmark import Window
from input_pipeline.features.spec import FeatureSpec
from mfjax._programs.jit import stored_jit
from mfjax.data.forecast import Forecast
from mfjax.inference.forecaster import Forecaster
from mfjax.physics import kinematic, motion
from mfjax.physics.kalman import kalman_forecast
from mfjax.physics.lane_following import lane_following

_FUNCTIONS: dict[str, Callable[..., Forecast]] = {
    "constant-velocity": kinematic.constant_velocity,
    "physics-oracle": kinematic.physics_oracle,
    "lane-following": lane_following,
    "kalman-cv": functools.partial(kalman_forecast, model=motion.CONSTANT_VELOCITY),
    "kalman-ca": functools.partial(kalman_forecast, model=motion.CONSTANT_ACCELERATION),
    "kalman-adaptive": functools.partial(
        kalman_forecast, model=motion.CONSTANT_VELOCITY, adaptive=True
    ),
    "kalman-ctrv": functools.partial(kalman_forecast, model=motion.CTRV),
    "kalman-ctra": functools.partial(kalman_forecast, model=motion.CTRA),
}


def physics_forecaster(name: str, window: Window) -> Forecaster:
    function = _FUNCTIONS[name]
    return Forecaster(
        name=name,
        features=FeatureSpec(window=window, routes=function is lane_following),
        apply=stored_jit(functools.partial(function, window=window)),
        reads_future=function is kinematic.physics_oracle,
    )
