"""Trains the preset from random weights on one benchmark alone, and scores it there.

python -m benchmarks.general.alone argoverse1|nuscenes|eth-ucy STORES RUNS
"""

import sys
from pathlib import Path

import numpy as np

import mfjax

FOLDS = ("eth", "hotel", "univ", "zara1", "zara2")
# A benchmark's inputs are all alike, so there are no poorer ones to rehearse.
_PLAIN = {f"data.{name}": 0 for name in ("drop_map", "drop_lanes", "cut_history", "sensor_noise")}


def argoverse1(stores: Path, runs: Path) -> None:
    settings = {
        "features.history_s": 2,
        "features.future_s": 3,
        "data.mix": [str(stores / "argoverse1")],
        "data.other_moments": 0.3,
    }
    data = stores / "argoverse1-more"
    _show("argoverse1", _scores(settings, 2500, data, "val", runs / "argoverse1"), "argoverse")


def nuscenes(stores: Path, runs: Path) -> None:
    settings = {
        "features.history_s": 2,
        "features.rate_hz": 2,
        "features.scene.agents": 4,
        "data.other_moments": 0.3,
        "data.rescale": 0.3,
        "loss.first_mode": 0.3,
    }
    _show(
        "nuscenes", _scores(settings, 1200, stores / "nuscenes", "val", runs / "nuscenes"), "min_"
    )


def eth_ucy(stores: Path, runs: Path) -> None:
    settings = {
        "features.history_s": 2.8,
        "features.future_s": 4.8,
        "features.rate_hz": 2.5,
        "features.scene.map_pieces": 0,
        "model.modes": 20,
        "model.depth": 2,
        "data.other_moments": 0,
        "loss.regression": 1,
        "loss.first_mode": 0.1,
        "loss.first_five": 0,
        "train.batch_size": 48,
    }
    folds = []
    for fold in FOLDS:
        own = settings | {"data.split": f"{fold}_train"}
        folds.append(_scores(own, 600, stores / "eth-ucy-folds", f"{fold}_test", runs / fold))
        _show(fold, folds[-1], "eth_ucy")
    keys = ("eth_ucy_min_ade_20", "eth_ucy_min_fde_20")
    _show("mean", {key: np.mean([fold[key] for fold in folds]) for key in keys}, "eth_ucy")


def _scores(settings: dict, steps: int, data: Path, split: str, run: Path) -> dict:
    length = {"train.steps": steps, "train.evaluate_every": steps}
    config = mfjax.load_config("general", _PLAIN | length | settings)
    return mfjax.evaluate(mfjax.train(config, data=data, out=run), data=data, split=split)


def _show(name: str, scores: dict, prefix: str) -> None:
    chosen = (f"{key} {value:.3f}" for key, value in scores.items() if key.startswith(prefix))
    print(f"{name}: {', '.join(chosen)}", flush=True)


if __name__ == "__main__":
    benchmarks = {"argoverse1": argoverse1, "nuscenes": nuscenes, "eth-ucy": eth_ucy}
    benchmarks[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
