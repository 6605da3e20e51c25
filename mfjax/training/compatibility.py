"""Refuses a model, loss and data that do not go together, before anything is written."""

import logging
from collections.abc import Collection
from typing import Any

from input_pipeline.errors import InputError
from mfjax.config.schema import Config
from mfjax.models.base import check_forecast_shapes

logger = logging.getLogger(__name__)


def check_data(config: Config, map_layers: Collection[str], place: object) -> None:
    needs = {
        "loss.drivable_area": ("drivable_area", config.loss.drivable_area and "0"),
        "train.best_metric": (
            "drivable_area",
            config.train.best_metric == "off_road_rate" and "min_ade_5",
        ),
        "loss.lane": ("lanes", config.loss.lane and "0"),
        "features.lanes": ("lanes", config.features.lanes and "null"),
        "features.reach": ("lanes", config.features.reach and "null"),
    }
    for key, (layer, off) in needs.items():
        if off and layer not in map_layers:
            raise InputError(
                f"{place}: its maps have no {layer}, which {key} needs. Train on data that has "
                f"that layer, or set {key}={off} if the model can do without."
            )


def check_tasks(config: Config, scenes: int, place: object) -> None:
    if config.meta and config.meta.support == "domain" and scenes < 2:
        raise InputError(
            f"{place}: a domain's support and queries come from different scenes, and there is "
            "one to train on. Prepare more, or choose another meta.support."
        )


def check_forecast(config: Config, forecast: Any) -> None:
    """Takes what the model returns for a batch of one."""
    check_forecast_shapes(config.model.name, forecast, config.features.spec.window)
    _check_features(config, has_anchors=forecast.anchors_m is not None)
    loss, data = config.loss, config.data
    is_gaussian = loss.error == "gaussian" or loss.covariance or loss.spread or loss.elbo
    faults = [
        (
            loss.all_agents and forecast.agents is None,
            "loss.all_agents needs a model of whole scenes, such as general. Set it to false.",
        ),
        (
            (data.sensor_noise or data.drop_lanes or data.drop_neighbours)
            and not config.features.scene,
            "data.sensor_noise, drop_lanes and drop_neighbours change features.scene alone, which "
            "this model does not read. Set them to 0.",
        ),
        (
            data.rescale and not loss.all_agents,
            "data.rescale changes only the futures that loss.all_agents scores. Set it to 0.",
        ),
        (
            loss.history and forecast.history_xy_m is None,
            "loss.history needs a decoder that fits the history, as a basis does and a direct one "
            "does not. Set loss.history=0, or choose a basis.",
        ),
        (
            is_gaussian and forecast.covariance_m2 is None,
            "A Gaussian loss needs covariances. Choose a decoder that has them, or else "
            "another loss.error and loss.covariance=0.",
        ),
        (
            not is_gaussian and forecast.covariance_m2 is not None,
            "No loss would train the model's covariances. Set loss.error=gaussian or "
            "loss.covariance=1.",
        ),
        (
            loss.velocity and forecast.velocity_mps is None,
            "loss.velocity needs a model that forecasts velocities. Set loss.velocity=0.",
        ),
        (
            loss.neighbours and forecast.neighbours_xy_m is None,
            "loss.neighbours needs a joint model and features.neighbours. Set loss.neighbours=0.",
        ),
        (
            loss.reachable and not config.features.reach,
            "loss.reachable needs the map of features.reach. Set that, or loss.reachable=0.",
        ),
        (
            loss.margin_m and not loss.drivable_area,
            "loss.margin_m belongs to the drivable-area loss. Set loss.drivable_area too.",
        ),
        (
            config.train.pretrain and not config.model.pretrained,
            "This model has no first stage. Set train.pretrain=0.",
        ),
        (
            config.meta and config.train.pretrain,
            "Meta-training has no first stage. Set train.pretrain=0, and name a trained run in "
            "train.init_from.",
        ),
        (
            config.meta and config.train.dtype != "float32",
            "The inner loop's small updates need float32. Set train.dtype=float32.",
        ),
        (
            config.meta and config.meta.support == "history" and forecast.history_xy_m is None,
            "meta.support=history needs a decoder that fits the history, as a basis does. Choose "
            "agent, scene or domain.",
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


def warn_of_untrained_probabilities(config: Config) -> None:
    loss, modes = config.loss, getattr(config.model, "modes", 1)
    if modes > 1 and not (loss.classification or loss.mixture or loss.elbo):
        logger.warning(
            "No loss trains the modes' probabilities, so their order will mean nothing. Set "
            "loss.classification=1."
        )


def _check_features(config: Config, has_anchors: bool) -> None:
    features, name = config.features, config.model.name
    for group in config.model.unread:
        if getattr(features, group):
            raise InputError(f"{name} does not read features.{group}. Set it to null.")
    looks_ahead = {
        "features.reach": features.reach,
        "loss.drivable_area": config.loss.drivable_area,
        "A set of anchors": has_anchors,
        name: config.model.sets_off_along_x,
    }
    for part, is_used in looks_ahead.items():
        if is_used and (config.data.rotate_deg or not features.align_heading):
            raise InputError(
                f"{part} needs the target to head along +x. Set features.align_heading=true and "
                "data.rotate_deg=0."
            )
