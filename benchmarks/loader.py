"""The loader's throughput at paper size, as its worker processes grow to one for each core.

python -m benchmarks.loader NUSCENES_MINI
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import mfjax
from input_pipeline import loader

BATCH_SIZE, WARM_UP_STEPS, STEPS = 64, 20, 120


def main(root: Path, folder: Path) -> None:
    store = mfjax.prepare("nuscenes", root, out=folder)
    spec = mfjax.load_config("stse").features.resolved(store.benchmark.window).spec
    batches = loader.TrainingBatches(store.select("mini_train"), spec, BATCH_SIZE, 0, False)
    for workers in range(1, len(os.sched_getaffinity(0)) + 1):
        with loader.prefetch(batches, range(WARM_UP_STEPS + STEPS), workers) as stream:
            times_s = [time.perf_counter() for _ in stream]
        rate = STEPS * BATCH_SIZE / (times_s[-1] - times_s[WARM_UP_STEPS - 1])
        print(f"{workers} worker(s): {rate:.0f} examples/s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
