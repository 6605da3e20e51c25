"""Scenes with known answers, and other things that many tests need."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
from PIL import Image

from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.features.spec import FeatureSpec, NeighbourSpec, RasterSpec
from input_pipeline.scene import AgentClass, Scene, Tracks
from mfjax.metrics.summary import METRICS

TINY = (
    "size=small",
    "model.backbone.depths=[1]",
    "model.backbone.widths=[8]",
    "model.state_width=8",
    "model.interaction.width=8",
    "model.interaction.head_width=4",
    "model.decoder.width=32",
    "features.raster.resolution_m=4",
    "train.batch_size=8",
    "train.steps=12",
    "train.log_every=2",
    "train.evaluate_every=4",
    "train.checkpoint_every=4",
)
WIDE_VIEW = RasterSpec(ahead_m=90, behind_m=90, left_m=90, right_m=90, resolution_m=0.5)
EVERYTHING = FeatureSpec(window=NUSCENES.window, neighbours=NeighbourSpec(), raster=WIDE_VIEW)


def make_scene(xy_m, heading_rad=0.0, valid=True, classes=None, ids=None, **fields):
    """Returns a 2 Hz scene whose target, unless others are given, is agent 0 at frame 4."""
    xy_m = np.asarray(xy_m, float)
    agents, frames, _ = xy_m.shape
    tracks = Tracks(
        ids=ids or [str(agent) for agent in range(agents)],
        classes=classes or [AgentClass.CAR] * agents,
        xy_m=xy_m,
        heading_rad=heading_rad,
        size_m=(4.0, 2.0),
        valid=np.broadcast_to(valid, (agents, frames)),
    )
    defaults = {"id": "made", "time_s": np.arange(frames) / 2, "targets": [(0, 4)]}
    return Scene(tracks=tracks, **defaults | fields)


def straight(speed_mps, heading_rad=0.0, present_m=(0, 0), frames=17):
    """Returns a 2 Hz track at constant velocity that is at `present_m` at frame 4."""
    distance_m = speed_mps * (np.arange(frames) - 4) / 2
    return present_m + distance_m[:, None] * [np.cos(heading_rad), np.sin(heading_rad)]


def batch_of(scene, spec=EVERYTHING, mirrored=False):
    examples = [Example(scene, *target, mirrored) for target in scene.targets.tolist()]
    return build_batch(examples, spec, with_future=True)


def only_target(scene, row):
    return dataclasses.replace(scene, targets=scene.targets[[row]])


def with_noisy_future(scene, seed=0):
    """Replaces all that follows the only target's present: states, validity, sizes and times."""
    ((_, frame),) = scene.targets
    rng, later = np.random.default_rng(seed), np.arange(len(scene.time_s)) > frame
    tracks, known = scene.tracks, scene.tracks.heading_known

    def noisy(values):
        mask = later[:, None] if values.ndim == 3 else later
        return np.where(mask, values + rng.uniform(1, 30, values.shape), values)

    return dataclasses.replace(
        scene,
        time_s=scene.time_s + (later * rng.uniform(0, 1, len(later))).cumsum(),
        tracks=dataclasses.replace(
            tracks,
            xy_m=noisy(tracks.xy_m),
            heading_rad=noisy(tracks.heading_rad),
            heading_known=None if known is None else known ^ later,
            size_m=noisy(tracks.size_m),
            valid=np.where(later, rng.random(tracks.valid.shape) < 0.5, tracks.valid),
        ),
    )


def assert_identical(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, tree, other)


def metrics_of(result):
    return [float(result[key]) for key in METRICS]


def write_agentformer(root, folders=("train", "test")):
    """Writes a scene per folder: a car going along +x at 4 m/s on a road 10 m wide, and a bus."""
    (root / "map_0.1").mkdir(parents=True)
    for number, folder in enumerate(folders):
        name = f"scene-{number:04d}"
        rows = [
            f"{frame}.0 {agent}.0 {kind} {'-1.0 ' * 7}1.8 1.5 4.4 {x + 2 * frame} 0.7 {y} 0.0 "
            f"{float(agent == 3 and frame == 2)}\n"
            for frame in range(15)
            for agent, kind, x, y in ((3, "Car", 100.0 + number, 280.5), (7, "Bus", 90.0, 277.0))
        ]
        (root / "label" / folder).mkdir(parents=True)
        (root / "label" / folder / f"{name}.txt").write_text("".join(rows))
        (root / "map_0.1" / f"meta_{name}.txt").write_text("15.00\n200.00\n3.00\n")
        image = np.zeros((570, 480, 3), np.uint8)
        image[:, 225:255, 2] = 255
        Image.fromarray(image).save(root / "map_0.1" / f"{name}.png")
    return root


def run_python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout
