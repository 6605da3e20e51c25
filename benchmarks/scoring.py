"""Scoring a submission with the off-road rate, by the devkit and by mfjax.

    python -m benchmarks.scoring NUSCENES_MINI MODEL

Each runs in a fresh process, from the files on disk to the figures. Imports are not counted.

Loading maps is counted, and so is the memory that scoring adds. The fastest of three counts. The
devkit reads the native folder, and mfjax its prepared copy.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import loky

import mfjax

SPLIT = "mini_train"
ROUNDS = 3


def devkit_scorer(submission: Path, root: Path) -> Callable[[], float]:
    from nuscenes.eval.prediction.compute_metrics import compute_metrics
    from nuscenes.eval.prediction.config import load_prediction_config

    from benchmarks.peers import devkit_helper

    def run() -> float:
        helper, records = devkit_helper(root), json.loads(submission.read_text())
        results = compute_metrics(records, helper, load_prediction_config(helper))
        return results["OffRoadRate"]["RowMean"][0]

    return run


def our_scorer(submission: Path, data: Path) -> Callable[[], float]:
    from input_pipeline.store.records import record_features
    from mfjax import score

    record_features()  # TFDS imports its parts on first use.
    return lambda: score(submission, data=data, split=SPLIT)["off_road_rate"]


def measure(scorer: Callable[..., Callable[[], float]], *paths: Path) -> dict[str, Any]:
    def memory_mb(field: str) -> float:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1000

    run = scorer(*paths)
    before_mb, started = memory_mb("VmRSS"), time.perf_counter()
    off_road_rate = run()
    seconds, peak_mb = time.perf_counter() - started, memory_mb("VmHWM")
    return {"s": seconds, "MB": peak_mb - before_mb, "peak MB": peak_mb, "off-road": off_road_rate}


def fastest(scorer: Callable[..., Callable[[], float]], *paths: Path) -> dict[str, Any]:
    results = []
    for _ in range(ROUNDS):
        with loky.ProcessPoolExecutor(1) as process:
            results.append(process.submit(measure, scorer, *paths).result())
    return min(results, key=lambda result: result["s"])


def main(root: Path, model: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data = mfjax.prepare("nuscenes", root, out=Path(folder) / "data").path
        submission = mfjax.predict(model, data, out=Path(folder) / "forecasts.json", split=SPLIT)
        theirs = fastest(devkit_scorer, submission, root)
        ours = fastest(our_scorer, submission, data)
    for name, result in {"devkit": theirs, "mfjax": ours}.items():
        print(name, ", ".join(f"{value:.4g} {unit}" for unit, value in result.items()))
    speed, memory = theirs["s"] / ours["s"], theirs["MB"] / ours["MB"]
    print(f"{speed:.1f} times as fast, in 1/{memory:.0f} of the memory")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
