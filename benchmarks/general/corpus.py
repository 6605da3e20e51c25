"""Prepares the traffic that `general-sim` and `general-small` are trained and judged on.

python -m benchmarks.general.corpus SOURCES STORES
"""

import sys
import tempfile
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.csv

import mfjax
from benchmarks.general.derived import derive_all

WINDOW = {"history_s": 2, "future_s": 6}
# They may be scenes of nuScenes's `val`.
DOUBTFUL_STREETS = ["teaser-16", "teaser-95"]
# No fold of ETH/UCY is tested on these.
UNTESTED_WALKWAYS = ("crowds_zara03", "uni_examples")


def prepare_all(sources: Path, stores: Path, scratch: Path) -> None:
    def prepare(name, format, source, **options):
        if not (stores / name / "mfjax.json").exists():
            mfjax.prepare(format, source, out=stores / name, **options)

    def linked(name, *paths):
        (folder := scratch / name).mkdir()
        for path in paths:
            (folder / path.name).symlink_to(path.absolute())
        return folder

    prepare("sumo-worlds", "sumo-worlds", None, scenes=3520, seed=0)
    prepare("simulated", "simulated", None, scenes=400)

    streets = pyarrow.csv.read_csv(sources / "streets/train/nuscenes-teaser.csv")
    streets = streets.filter(~pc.field("scene").isin(DOUBTFUL_STREETS))
    pyarrow.csv.write_csv(streets, scratch / "streets.csv")
    prepare("streets", "csv", scratch / "streets.csv", val_share=0, **WINDOW)
    prepare("dlr-ut", "dlr", sources / "dlr-ut", rate_hz=10, **WINDOW)
    prepare("motorway", "csv", sources / "motorway", **WINDOW)
    prepare("campus", "csv", sources / "campus", val_share=0, **WINDOW)
    prepare("sind", "sind", sources / "sind", **WINDOW)
    walkways = sorted((sources / "eth-ucy").rglob("*.txt"))
    untested = [path for path in walkways if path.stem in UNTESTED_WALKWAYS]
    prepare("walkways", "eth-ucy", linked("walkways", *untested), val_share=0, **WINDOW)
    zara = [path for path in untested if "zara" in path.stem]
    prepare("zara", "eth-ucy", linked("zara", *zara), val_share=0, **WINDOW)
    prepare("nuscenes", "agentformer", sources / "nuscenes-challenge")
    prepare("argoverse1", "argoverse1", sources / "argoverse1")
    more = [sources / "argoverse1-more" / split for split in ("train", "val")]
    more = linked("argoverse1-more", *more, sources / "argoverse1/map_files")
    prepare("argoverse1-more", "argoverse1", more)

    prepare("eth-ucy-folds", "eth-ucy", sources / "eth-ucy")

    tested = [path for path in walkways if path.stem not in (*UNTESTED_WALKWAYS, "SOURCE")]
    prepare("eth-ucy", "eth-ucy", linked("eth-ucy", *tested), val_share=0, **WINDOW)
    prepare("taf-bw", "interaction", sources / "taf-bw", val_share=0, **WINDOW)
    for name in ("waymo", "argoverse2", "lyft", "shifts"):
        prepare(name, name, sources / name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        prepare_all(*map(Path, sys.argv[1:3]), Path(scratch))
    derive_all(Path(sys.argv[2]))
