"""The figures of the models for Argoverse 1 and CommonRoad, the ST-Transformer and Trajectron++.

python -m benchmarks.other_papers argoverse1|commonroad|nuscenes DATA RUNS [--rows ROW...]
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import mfjax
from benchmarks.runs import train_all
from input_pipeline.features.batch import Example, build_batch
from mfjax.metrics.intervals import SceneTotals
from mfjax.runs.run_folder import Run
from mfjax.runs.variables import load_variables

_SEQ2SEQ = ("naive", "bigger", "biggest", "zero-fill", "bigger-zero-fill", "recursive")
RUNS = {
    "argoverse1": (*(f"seq2seq-{name}" for name in _SEQ2SEQ), "vectornet"),
    "commonroad": ("autoencoder-mlp", "autoencoder-mlp variant=linear", "walenet"),
    "nuscenes": (
        "trajectron++",
        "st-transformer",
        *(f"st-transformer variant={name}" for name in ("no-cnn", "time-only", "rotated")),
    ),
}
_BUDGETS = {"argoverse1": ["train.steps=1000", "train.evaluate_every=1000"]}
_ONLINE = {"adapt_steps": 1, "support": "agent", "online": True, "step_size": 2e-4}
_COMMONROAD_KEYS = [f"commonroad_{part}{name}" for part in ("", "full_") for name in ("ade", "fde")]


def with_intervals(models: dict[str, Path | str], store: mfjax.Store) -> None:
    scenes, window = list(store.select("val")), store.benchmark.window
    for name, model in models.items():
        forecaster = mfjax.load(model, window=None if isinstance(model, Path) else window)
        rows, keys = {name: forecaster}, ["min_ade_1", "min_fde_1"]
        if name == "trajectron++":
            rows[f"{name} --order probability"] = forecaster.with_mode_selection(
                order="probability"
            )
            keys += ["min_ade_5", "min_ade_10", "off_road_rate"]
        for row, each in rows.items():
            totals = SceneTotals.of(each.forecast_scenes(scenes))
            cells = ("{:.2f} ({:.2f} to {:.2f})".format(*totals.mean(key)) for key in keys)
            print(f"| `{row}` | {' | '.join(cells)} |", flush=True)


def by_the_thesiss_protocol(models: dict[str, Path | str], store: mfjax.Store) -> None:
    training, test = store.select("train"), store.select("test")
    rows = [(name, model, {}) for name, model in models.items()]
    if "walenet" in models:
        rows.append(("walenet --online", models["walenet"], _ONLINE))
    for name, model, adaptation in rows:
        result = mfjax.evaluate(model, data=store.path, split="test", **adaptation)
        cells = [f"{result[key]:.3f}" for key in _COMMONROAD_KEYS]
        if isinstance(model, Path):
            cells.append(f"{result['coverage_95']:.1%}")
        if name.startswith("autoencoder"):
            cells.append(f"{rebuilding_error(model, test):.5f}")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)
    seen = {entry.tags["map"] for entry in training.entries.values()}
    shared = sum(entry.tags["map"] in seen for entry in test.entries.values())
    print(f"\n{shared} of the {len(test)} test scenarios are on a road network of train.")


def rebuilding_error(run: Path, scenes: mfjax.Selection) -> float:
    """Returns the autoencoder's mean squared error over every third target."""
    config, variables = Run.open(run).config, load_variables(run)
    spec, size = config.features.spec, 64
    apply = jax.jit(lambda inputs: config.model.build(spec).apply(variables, inputs).auxiliary)
    examples = [Example(scene, *pair) for scene in scenes for pair in scene.targets[::3].tolist()]
    chunks = (examples[start : start + size] for start in range(0, len(examples), size))
    return np.concatenate([apply(build_batch(chunk, spec).inputs) for chunk in chunks]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=RUNS)
    parser.add_argument("data", help="that benchmark's data, prepared")
    parser.add_argument("runs", type=Path, help="where to keep the runs; it resumes from there")
    parser.add_argument("--rows", nargs="+", help="a preset and its variant each; by default all")
    parser.add_argument("--trained", action="store_true", help="only score the runs")
    options = parser.parse_args()
    names = options.rows or RUNS[options.benchmark]
    runs = {name: options.runs / name.replace(" variant=", "-") for name in names}
    equal = ["size=small", *_BUDGETS.get(options.benchmark, ())]
    if not options.trained:
        train_all({run: ["--data", options.data, *x.split(), *equal] for x, run in runs.items()})
    physics, store = {"constant-velocity": "constant-velocity"}, mfjax.Store(options.data)
    if options.benchmark == "commonroad":
        by_the_thesiss_protocol(physics | {"lane-following": "lane-following"} | runs, store)
    else:
        with_intervals(physics | runs, store)


if __name__ == "__main__":
    main()
