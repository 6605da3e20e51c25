"""Exports a stage's run, and calibrates it on whole recordings that its training left out.

python -m benchmarks.general.ship sim|real|last STORES RUN OUT
"""

import dataclasses
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general.places import every_road_user, with_noise
from input_pipeline.target_groups import stands_still
from mfjax.data.calibration import KINDS, MIN_TRACKS, Calibration
from mfjax.runs import calibration_file, licence
from mfjax.runs.export_folder import STABLEHLO

_NOISE_M, _MOST_SCENES = (0.03, 0.25), 120
# Each scene of these is a recording of its own. A smooth copy holds out the same ones.
_SHORT_RECORDINGS = ("streets", "streets-smooth", "nuscenes-movers", "nuscenes-smooth")


def left_out(stage: str, stores: Path) -> list[mfjax.Selection]:
    def split(name, split):
        return mfjax.Store(stores / name).select(split)

    def held_out(name):
        return split(name, "train").hold_out(mfjax.load_config("general").data.holdout, 0)[1]

    if stage == "sim":
        return [split("varied-worlds", "val")[::3]]
    walkers = split("walkways", "train").matching("recording=uni_examples")
    return [*map(held_out, _SHORT_RECORDINGS), walkers]


def representative(scenes):
    """Where only movers are listed, those who stand still are not like others who do."""
    for scene in scenes:
        is_kept = ~stands_still(scene) | (scene.tags.get("agents") != "movers")
        if is_kept.any():
            yield dataclasses.replace(scene, targets=scene.targets[is_kept])


def without_classes(scene: mfjax.Scene) -> mfjax.Scene:
    classes = np.zeros_like(scene.tracks.classes)
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, classes=classes))


def in_each_way(scenes: mfjax.Selection, out: Path) -> list[mfjax.Selection]:
    """Users' tracks often have no map, no classes or some noise."""
    window, rng = scenes.store.benchmark.window, np.random.default_rng(0)
    whole = [*representative(every_road_user(scenes[:_MOST_SCENES], window.rate_hz))]
    mapless = [dataclasses.replace(scene, road_map=mfjax.RoadMap()) for scene in whole]
    noisy = [with_noise(scene, rng.uniform(*_NOISE_M), rng) for scene in mapless]
    ways = {"whole": whole, "mapless": mapless, "noisy": noisy}
    ways["classless"] = [*map(without_classes, mapless)]
    return [*map(mfjax.data.write(ways, window=window, out=out).select, ways)]


def for_a_new_place(model: mfjax.Forecaster, places: list[list[mfjax.Selection]]) -> Calibration:
    """Each kind gets the regions of the place where it is hardest, as a new one may be so hard."""
    pooled = mfjax.calibrate(model, itertools.chain(*places), max_targets=5000).calibration
    quantiles = pooled.quantiles
    for sources in places if len(places) > 1 else ():
        own = mfjax.calibrate(model, sources, max_targets=5000).calibration
        has_say = np.array([own.tracks[kind] >= MIN_TRACKS for kind in KINDS])[:, None, None]
        has_say = has_say & np.isfinite(own.quantiles)
        quantiles = np.maximum(quantiles, np.where(has_say, own.quantiles, 0))
    return dataclasses.replace(pooled, quantiles=quantiles)


def ship(stage: str, stores: Path, run: Path, out: Path, scratch: Path) -> None:
    terms = (out / licence.FILE).read_bytes() if (out / licence.FILE).exists() else None
    mfjax.export(run, out=out, overwrite=True)
    if terms:
        (out / licence.FILE).write_bytes(terms)
    (out / STABLEHLO).unlink()  # It would double the size, and `export` writes it again.
    model = dataclasses.replace(mfjax.load(out), calibration=None)
    each = enumerate(left_out(stage, stores))
    calibration = for_a_new_place(model, [in_each_way(x, scratch / str(n)) for n, x in each])
    calibration_file.write(out, calibration_file.of_weights(model.variables), calibration)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        ship(sys.argv[1], *map(Path, sys.argv[2:5]), Path(scratch))
