"""The devkit's default raster, drawn by the devkit and by mfjax, on one core.

python -m benchmarks.rasters NUSCENES_MINI

Both draw the same targets, one at a time, from maps already in memory. mfjax also draws the
recording car.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import cv2

import mfjax
from benchmarks.peers import DEVKIT_RASTER, devkit_helper, devkit_rasteriser, target_tokens
from input_pipeline.benchmark import NUSCENES
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.features.spec import FeatureSpec

EVERY = 4  # Both draw every fourth target, which keeps the devkit's turn under a minute.


def main(root: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scenes = list(mfjax.prepare("nuscenes", root, out=folder).select("mini_train"))
    devkit = devkit_rasteriser(devkit_helper(root), DEVKIT_RASTER)
    examples = [Example(s, *target) for s in scenes for target in s.targets.tolist()][::EVERY]
    tokens = [pair for scene in scenes for pair in target_tokens(scene)][::EVERY]
    spec = FeatureSpec(window=NUSCENES.window, raster=DEVKIT_RASTER)
    cv2.setNumThreads(0)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    started = time.perf_counter()
    for pair in tokens:
        devkit.make_input_representation(*pair)
    theirs = len(tokens) / (time.perf_counter() - started)

    started = time.perf_counter()
    for example in examples:  # One at a time and from cold, with the cutting of map tiles.
        build_batch([example], spec)
    ours = len(examples) / (time.perf_counter() - started)

    print(f"{len(tokens)} rasters of 500 x 500 pixels")
    print(f"devkit {theirs:.1f}/s, mfjax {ours:.0f}/s: {ours / theirs:.0f} times as fast")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
