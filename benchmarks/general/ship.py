"""Exports a stage's run, and calibrates it on scenes that its training left out.

python -m benchmarks.general.ship sim|real|last STORES RUN OUT
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general.places import every_road_user, with_noise
from input_pipeline.target_groups import stands_still
from mfjax.runs.export_folder import STABLEHLO

_NOISE_M, _MOST_SCENES = 0.1, 120


def left_out(stage: str, stores: Path) -> list[mfjax.Selection]:
    def split(name, split):
        return mfjax.Store(stores / name).select(split)

    def held_out(name):
        return split(name, "train").hold_out(mfjax.load_config("general").data.holdout, 0)[1]

    if stage == "sim":
        return [split("varied-worlds", "val")[::3]]
    return [
        *map(held_out, ("streets", "nuscenes-movers", "walkways", "sind")),
        split("dlr-ut", "val"),
    ]


def representative(scenes):
    """Where only movers are listed, those who stand still are not like others who do."""
    for scene in scenes:
        is_kept = ~stands_still(scene) | (scene.tags.get("agents") != "movers")
        if is_kept.any():
            yield dataclasses.replace(scene, targets=scene.targets[is_kept])


def without_classes(scene: mfjax.Scene) -> mfjax.Scene:
    classes = np.zeros_like(scene.tracks.classes)
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, classes=classes))


def ship(stage: str, stores: Path, run: Path, out: Path, scratch: Path) -> None:
    """Users' tracks often have no map, no classes or some noise, so the scenes come in each way."""
    mfjax.export(run, out=out, overwrite=True)
    (out / STABLEHLO).unlink()  # It would double the size, and `export` writes it again.
    rng, sources = np.random.default_rng(0), []
    for number, scenes in enumerate(left_out(stage, stores)):
        window = scenes.store.benchmark.window
        whole = [*representative(every_road_user(scenes[:_MOST_SCENES], window.rate_hz))]
        mapless = [dataclasses.replace(scene, road_map=mfjax.RoadMap()) for scene in whole]
        noisy = [with_noise(scene, _NOISE_M, rng) for scene in mapless]
        ways = {"whole": whole, "mapless": mapless, "noisy": noisy}
        ways["classless"] = [*map(without_classes, mapless)]
        store = mfjax.data.write(ways, window=window, out=scratch / str(number))
        sources += map(store.select, ways)
    mfjax.calibrate(out, sources, out=out, max_targets=5000, overwrite=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        ship(sys.argv[1], *map(Path, sys.argv[2:5]), Path(scratch))
