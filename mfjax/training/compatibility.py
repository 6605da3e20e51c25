"""Refuses a model, loss and data that do not go together, before anything is written."""

from collections.abc import Collection
from typing import Any

from input_pipeline.errors import InputError
from mfjax.config.schema import Config
from mfjax.forecast import Forecast


def check_data(config: Config, map_layers: Collection[str], place: object) -> None:
    for key, layer in (("drivable_area", "drivable_area"), ("lane", "lanes")):
        if getattr(config.loss, key) and layer not in map_layers:
            raise InputError(
                f"{place}: its maps have no {layer}, which loss.{key} needs. Set loss.{key}=0, or "
                "train on data that has that layer."
            )


def check_forecast(config: Config, forecast: Any) -> None:
    """Takes what the model returns for a batch of one."""
    _check_shapes(config, forecast)
    loss, is_gaussian = config.loss, config.loss.error == "gaussian"
    faults = [
        (
            loss.history and forecast.history_xy_m is None,
            "loss.history needs a decoder that fits the history, as a basis does and a direct one "
            "does not. Set loss.history=0, or choose a basis.",
        ),
        (
            is_gaussian and forecast.covariance_m2 is None,
            "loss.error=gaussian needs covariances. Set model.decoder.gaussian=true, or choose "
            "another loss.error.",
        ),
        (
            not is_gaussian and forecast.covariance_m2 is not None,
            "No loss would train the model's covariances. Set loss.error=gaussian, or "
            "model.decoder.gaussian=false.",
        ),
        (
            loss.winner == "anchor" and forecast.anchors_m is None,
            "loss.winner=anchor needs anchors. Set model.decoder.anchors.count, or choose another "
            "loss.winner.",
        ),
        (
            loss.lane and forecast.xy_m.shape[1] == 1,
            "loss.lane leaves out the winning mode, and this model has no other. Set loss.lane=0, "
            "or raise model.modes.",
        ),
        (
            (loss.lane or loss.drivable_area) and not config.model.moves_modes,
            "This model's trajectories are fixed, so no off-road loss can move them. Set "
            "loss.drivable_area=0 and loss.lane=0.",
        ),
    ]
    for is_fault, message in faults:
        if is_fault:
            raise InputError(message)


def _check_shapes(config: Config, forecast: Any) -> None:
    name, steps = config.model.name, config.features.spec.window.future_steps
    if not isinstance(forecast, Forecast):
        raise InputError(f"{name} returns a {type(forecast).__name__}. Return an mfjax.Forecast.")
    xy_shape, logits_shape = forecast.xy_m.shape, forecast.logits.shape
    if len(logits_shape) != 2 or xy_shape != (1, logits_shape[1], steps, 2) or logits_shape[0] != 1:
        raise InputError(
            f"{name} returns xy_m of shape {xy_shape} and logits of shape {logits_shape} for one "
            f"example. Return (batch, modes, {steps}, 2) and (batch, modes)."
        )
