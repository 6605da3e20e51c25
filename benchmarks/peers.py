"""What makes a comparison with the nuScenes devkit like for like."""

import dataclasses
from pathlib import Path

import numpy as np
from nuscenes import NuScenes
from nuscenes.prediction import PredictHelper
from nuscenes.prediction.input_representation.agents import AgentBoxesWithFadedHistory
from nuscenes.prediction.input_representation.combinators import Rasterizer
from nuscenes.prediction.input_representation.interface import InputRepresentation
from nuscenes.prediction.input_representation.static_layers import StaticLayerRasterizer

from input_pipeline.features.spec import RasterSpec
from input_pipeline.scene import Scene

# The devkit draws neither dividers nor the recording car.
DEVKIT_RASTER = RasterSpec(layers=("drivable_area", "crossings", "walkways", "lanes"))


def without_ego(scene: Scene) -> Scene:
    valid = scene.tracks.valid & (np.array(scene.tracks.ids) != "ego")[:, None]
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, valid=valid))


def devkit_helper(root: Path) -> PredictHelper:
    return PredictHelper(NuScenes("v1.0-mini", str(root), verbose=False))


def devkit_rasteriser(helper: PredictHelper, spec: RasterSpec) -> InputRepresentation:
    view = {
        "resolution": spec.resolution_m,
        "meters_ahead": spec.ahead_m,
        "meters_behind": spec.behind_m,
        "meters_left": spec.left_m,
        "meters_right": spec.right_m,
    }
    layers = StaticLayerRasterizer(helper, **view), AgentBoxesWithFadedHistory(helper, **view)
    return InputRepresentation(*layers, Rasterizer())


def target_tokens(scene: Scene) -> list[tuple[str, str]]:
    """Returns the devkit's name for each target: its instance and sample tokens."""
    return [(scene.tracks.ids[agent], scene.frame_ids[frame]) for agent, frame in scene.targets]
