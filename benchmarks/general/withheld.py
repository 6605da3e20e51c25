"""Shows what a fully trained model loses when one of its inputs is withheld.

python -m benchmarks.general.withheld STORES MODEL

It scores the moving vehicles of unseen places that have lanes and a drivable area, and Argoverse
1's `val`. The model has trained without each of these inputs at times, so none is new to it.
"""

import dataclasses
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general.results import unseen_places
from input_pipeline.target_groups import GROUPS, target_groups


def without_lanes(scene: mfjax.Scene, maps: dict) -> Iterator[mfjax.Scene]:
    edges = maps.setdefault(scene.road_map, dataclasses.replace(scene.road_map, lanes=None))
    yield dataclasses.replace(scene, road_map=edges)


def without_map(scene: mfjax.Scene, _: dict) -> Iterator[mfjax.Scene]:
    yield dataclasses.replace(scene, road_map=mfjax.RoadMap())


def alone(scene: mfjax.Scene, _: dict) -> Iterator[mfjax.Scene]:
    for target in scene.targets:
        valid = scene.tracks.valid & (np.arange(len(scene.tracks.ids)) == target[0])[:, None]
        tracks = dataclasses.replace(scene.tracks, valid=valid)
        yield dataclasses.replace(scene, tracks=tracks, targets=[target])


CHANGES = {"Lanes": without_lanes, "The whole map": without_map, "Neighbours": alone}


def errors_m(model: mfjax.Forecaster, scenes: list[mfjax.Scene]) -> np.ndarray:
    """Returns each target's ADE for the first mode, and for the best of five."""
    rows = []
    for forecast in model.forecast_scenes(scenes):
        true_m = forecast.scene.future(forecast.scene.targets, forecast.xy_m.shape[2])[0]
        ade_m = np.linalg.norm(forecast.xy_m - true_m[:, None], axis=-1).mean(axis=-1)
        rows.append(np.stack([ade_m[:, 0], ade_m[:, :5].min(axis=1)], axis=-1))
    return np.concatenate(rows)


def show(title: str, model: mfjax.Forecaster, scenes: list[mfjax.Scene]) -> None:
    ids = [
        f"{scene.tags.get('recording', scene.id)}/{scene.tracks.ids[agent]}"
        for scene in scenes
        for agent in scene.targets[:, 0]
    ]
    tracks, whole_m = np.unique(ids, return_inverse=True)[1], errors_m(model, scenes)
    count = tracks.max() + 1
    counts = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), 1000)
    weights = np.vstack([np.ones(count), counts])[:, tracks]
    print(f"\n| {title}: {len(ids):,} targets, {count:,} tracks | First mode | Best of 5 |")
    for name, change in CHANGES.items():
        maps: dict = {}
        own_m = errors_m(model, [part for scene in scenes for part in change(scene, maps)])
        cells = [
            "{:+.0f}% ({:+.0f} to {:+.0f})".format(rise[0], *np.percentile(rise[1:], [2.5, 97.5]))
            for rise in (100 * (weights @ own_m / (weights @ whole_m) - 1)).T
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def mapped_movers(stores: Path) -> Iterator[mfjax.Scene]:
    for scenes, rate_hz in unseen_places(stores).values():
        for scene in scenes if rate_hz == 10 else ():
            is_moving = target_groups(scene) == GROUPS.index("moving_vehicles")
            if is_moving.any() and {"lanes", "drivable_area"} <= set(scene.road_map.layers):
                yield dataclasses.replace(scene, targets=scene.targets[is_moving])


if __name__ == "__main__":
    logging.getLogger("mfjax").setLevel(logging.ERROR)
    stores, model = Path(sys.argv[1]), mfjax.load(sys.argv[2])
    show("Unseen places", model, [*mapped_movers(stores)])
    argoverse = mfjax.Store(stores / "argoverse1-more").select("val")
    show("Argoverse 1", model.at_rate(10, 3), list(argoverse))
