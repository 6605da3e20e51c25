"""CPU time of `prepare` for each extra file, beside the official kits', and how it scales.

    make .venv-kits/.installed
    python -m benchmarks.prepare_speed SAMPLES [FORMAT ...] [--files N]

SAMPLES holds a folder of real data for each format. Its scenes are linked over and over, to make
one source of N files and one of ten times as many. Each is converted by one process of its own.
The cost of an extra file is the difference between the two, so start-up is not in it.

Argoverse 1's and Shifts' kits are not on PyPI. The former's loader starts with `pandas.read_csv`,
which is thus a lower bound.
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from input_pipeline.readers.lyft.zarr import ZarrArray
from input_pipeline.store import records
from input_pipeline.store.writer import prepare

KITS_PYTHON = Path(__file__).parents[1] / ".venv-kits/bin/python"
# For each format: its scenes among the samples, the smaller number of files, and its kit.
FORMATS = {
    "argoverse1": ("val/data/*.csv", 500, "pandas.read_csv alone"),
    "argoverse2": ("*/*-*", 64, "av2"),
    "commonroad": ("test/*.xml", 33, "commonroad-io"),
    "shifts": ("*/*.pb", 64, None),
    "lyft": ("*.zarr", 32, "l5kit"),
    "waymo": ("*.tfrecord", 16, None),
}


def link_source(format: str, samples: Path, folder: Path, count: int) -> None:
    scenes = sorted((samples / format).resolve().glob(FORMATS[format][0]))
    folder.mkdir()
    if format == "lyft":
        repeat_scenes(scenes[0], folder / "train.zarr", count)
    else:
        for number, scene in zip(range(count), itertools.cycle(scenes)):
            (folder / f"{number}{scene.suffix}").symlink_to(scene)


def repeat_scenes(store: Path, copy: Path, count: int) -> None:
    """Writes a store whose scenes all point at the frames and agents of `store`."""
    (copy / "scenes").mkdir(parents=True)
    for part in store.iterdir():
        if part.name != "scenes":
            (copy / part.name).symlink_to(part)
    header = json.loads((store / "scenes/.zarray").read_text())
    header |= {"shape": [count], "chunks": [count], "compressor": None}
    (copy / "scenes/.zarray").write_text(json.dumps(header))
    np.repeat(ZarrArray(store / "scenes").rows(0, 1), count).tofile(copy / "scenes/0")


def time_prepare(format: str, source: str) -> None:
    """Prints CPU seconds and peak megabytes. It is called in a new process."""
    records.import_tfds()
    started = time.process_time()
    prepare(format, source, out=f"{source}-prepared", workers=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.process_time() - started, peak / (1e6 if sys.platform == "darwin" else 1e3))


def numbers_from(*command: object) -> list[float]:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if result.returncode:
        raise SystemExit(result.stderr)
    return [float(word) for word in result.stdout.splitlines()[-1].split()]


def compare(format: str, samples: Path, count: int, scratch: Path) -> str:
    kit = FORMATS[format][2]
    ours, theirs = [], []
    for files in (count, 10 * count):
        link_source(format, samples, source := scratch / f"{format}-{files}", files)
        code = f"import benchmarks.prepare_speed as b; b.time_prepare({format!r}, {str(source)!r})"
        ours.append(numbers_from(sys.executable, "-c", code))
        if kit:
            script = Path(__file__).with_name("kit_loading.py")
            theirs += numbers_from(KITS_PYTHON, script, format, source)
    (few_s, few_mb), (many_s, many_mb) = ours
    extra_ms = 1000 * (many_s - few_s) / (9 * count)
    against = "no kit timed"
    if kit:
        kit_ms = 1000 * (theirs[1] - theirs[0]) / (9 * count)
        against = f"{kit}: {kit_ms:.1f} ms, or {kit_ms / extra_ms:.2f} times as long"
    return (
        f"{format}: {extra_ms:.1f} ms for each extra file ({against})\n"
        f"  {count} -> {10 * count} files: {few_s:.1f} -> {many_s:.1f} s, "
        f"{few_mb:.0f} -> {many_mb:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("samples", type=Path)
    parser.add_argument("formats", nargs="*", default=list(FORMATS))
    parser.add_argument("--files", type=int, help="the smaller number of files")
    options = parser.parse_args()
    for format in options.formats:
        count = options.files or FORMATS[format][1]
        with tempfile.TemporaryDirectory() as scratch:
            print(compare(format, options.samples, count, Path(scratch)), flush=True)


if __name__ == "__main__":
    main()
