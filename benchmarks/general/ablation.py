"""Shows what each part of `general` is worth, by short runs that are judged on unseen places.

python -m benchmarks.general.ablation STORES RUNS
"""

import sys
from pathlib import Path

import mfjax
from benchmarks.general import places
from benchmarks.general.results import clean_and_noisy, under, unseen_places
from benchmarks.general.train import train

LENGTH = ("train.steps=500", "train.batch_size=48")
_NO_MAP, _ALONE = "features.scene.map_pieces=0", "features.scene.neighbours=0"
CHANGES = {
    "whole": (),
    "simulation-first": ("train.init_from=general-sim",),
    "no-map": (_NO_MAP,),
    "no-neighbours": (_ALONE,),
    "no-noise": ("data.sensor_noise=0",),
    "mlp": (_NO_MAP, _ALONE, "model.depth=1"),
}


def compare(stores: Path, runs: Path) -> None:
    recordings = unseen_places(stores)
    print("| Under the rules | First mode | Moving vehicles | Best of 5 | With noise |")
    for name, changes in CHANGES.items():
        model = mfjax.load(train("real", stores, runs / name, *LENGTH, *changes))
        _, clean, noisy = clean_and_noisy(model, recordings)
        is_moving = clean["group"] == places.SCORED.index("moving_vehicles")
        cells = [under(clean, "first"), under(clean, "first", is_moving)]
        cells += [under(clean, "best_of_5"), under(noisy, "first")]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    compare(*map(Path, sys.argv[1:3]))
