"""Peak memory of `prepare` on tables of trainval's size, and of `train` as the data grows.

    python -m benchmarks.memory

The tables are generated, and need 2.3 GB of temporary disk. Memory is the sum over a command's
processes, so pages that they share count more than once.

It is sampled every 50 ms. The tables have trainval's proportions of sensor records, but a trivial
map.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.generated_nuscenes import FRAMES, write_nuscenes
from input_pipeline.readers.nuscenes.splits import SPLITS_OF_VERSION, scene_names

AGENTS = 36  # For each key frame: 1.22 million annotations in all.
SENSOR_RECORDS = 77  # For each key frame: 2.6 million rows of sample_data and of ego_pose.
SIMULATED_SCENES = (500, 5000)
STEPS = 700  # More than an epoch of the smaller set.


def measure(*arguments: object) -> str:
    command = [sys.executable, "-m", "mfjax", *map(str, arguments)]
    started, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return f"{peak / 1e9:.2f} GB, {time.perf_counter() - started:.0f} s"


def main(folder: Path) -> None:
    names = [name for split in SPLITS_OF_VERSION["v1.0-trainval"] for name in scene_names(split)]
    root = write_nuscenes(folder / "native", "v1.0-trainval", names, AGENTS, SENSOR_RECORDS)
    size_gb = sum(path.stat().st_size for path in root.rglob("*.json")) / 1e9
    result = measure("prepare", "nuscenes", root, "--out", folder / "trainval")
    print(
        f"prepare, {len(names) * FRAMES * AGENTS:,} annotations, {size_gb:.1f} GB of JSON: {result}"
    )

    for scenes in SIMULATED_SCENES:
        measure("prepare", "simulated", "--scenes", scenes, "--out", folder / f"data{scenes}")
    # The first run fills the compilation cache, so that compiling is in neither measurement.
    for run, scenes in enumerate((SIMULATED_SCENES[0], *SIMULATED_SCENES)):
        folders = ("--data", folder / f"data{scenes}", "--out", folder / f"run{run}")
        result = measure("train", "stse", "size=small", f"train.steps={STEPS}", *folders)
        if run:
            print(f"train, {scenes:,} simulated scenes: {result}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
