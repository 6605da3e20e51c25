"""Trains the site attention that a shipped model's folder holds.

python -m benchmarks.places.ship sim|real STORES FOLDER
"""

import logging
import sys
from pathlib import Path

import mfjax
from benchmarks.places import sites, training
from benchmarks.places.examples import sources_of, training_examples
from mfjax.runs import site_weights

STEPS = 5000
# ETH/UCY's test recordings are a benchmark's, so they stay out.
ROADS = (("dlr-ut", "", "train"), ("motorway", "", "train"), ("taf-bw",), ("sind", "Xi'an"))


def ship(stage: str, stores: Path, folder: Path) -> None:
    model = mfjax.load(folder)
    sources = sources_of(model, stores, with_real=stage == "real")
    if stage == "real":
        # The model has learnt these roads, so its errors there are too small. Its forerunner's are
        # more like those at a new site.
        roads = [site for road in ROADS for site in sites.recordings(stores, *road)]
        sources["roads"] = training_examples(mfjax.load("general-sim"), roads * 2, 2000)
    site_weights.write(folder, training.train(sources, STEPS, seed=0))


if __name__ == "__main__":
    logging.getLogger("mfjax").setLevel(logging.ERROR)
    ship(sys.argv[1], *map(Path, sys.argv[2:4]))
