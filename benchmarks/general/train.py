"""The stages of training. Run a stage's command again to resume it.

python -m benchmarks.general.train sim STORES RUN [key=value...]
python -m benchmarks.general.train real STORES RUN train.init_from=SIM_RUN [key=value...]
python -m benchmarks.general.train last STORES RUN train.init_from=REAL_RUN [key=value...]
"""

import logging
import sys
from pathlib import Path

import mfjax

# Each source's share of the examples, in percent. The first is the one that validates.
SHARES = {
    "sim": {"varied-worlds": 96, "simulated": 4},
    "real": {
        "streets": 10,
        "streets-smooth": 5,
        "nuscenes-movers": 13,
        "nuscenes-smooth": 9,
        "argoverse1": 5,
        "argoverse1-more": 5,
        "argoverse1-smooth": 7,
        "argoverse1-more-smooth": 7,
        "dlr-ut": 5,
        "campus": 4,
        "motorway": 3,
        "sind": 1,
        "varied-worlds": 24,
    },
}
# Places that the model is judged on come in only after that.
SHARES["last"] = SHARES["real"] | {"taf-bw": 5, "sind-xian": 1, "zara": 4}
STEPS = {"sim": 6000, "real": 12_000, "last": 700}
# Without these, a model learns the few real places by heart, and needs a map and a crowd.
SETTINGS = {"data.rescale": 0.8, "data.drop_map": 0.45, "data.drop_neighbours": 0.15}
# The last stage is too short for that, and learns true speeds and more of the road's edges.
OWN_SETTINGS = {
    "last": {
        "optimizer.learning_rate": 5e-4,
        "data.rescale": 0.3,
        "data.drop_map": 0.25,
        "data.drop_lanes": 0.4,
    }
}


def train(stage: str, stores: Path, run: Path, *overrides: str) -> Path:
    own, *others = (stores / name for name in SHARES[stage])
    settings = {
        "data.mix": list(map(str, others)),
        "data.weights": list(SHARES[stage].values()),
        "train.steps": STEPS[stage],
        "train.evaluate_every": STEPS[stage],  # The last checkpoint is the model.
        "train.validation_examples": 1000,
    }
    config = mfjax.load_config("general", SETTINGS | settings | OWN_SETTINGS.get(stage, {}))
    return mfjax.train(config, data=own, out=run, overrides=overrides)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mfjax").setLevel(logging.INFO)
    train(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]), *sys.argv[4:])
