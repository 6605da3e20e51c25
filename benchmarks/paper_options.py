"""Options that the papers propose, each beside the model without it, on one short budget.

python -m benchmarks.paper_options nuscenes|argoverse1 DATA RUNS
"""

import argparse
from pathlib import Path

import mfjax
from benchmarks.runs import train_all
from mfjax.metrics.intervals import SceneTotals

_POOLED = "stse variant=exp-4-ortho"
# The first of each group is what the others are compared with.
GROUPS = {
    "nuscenes": (
        ("covernet", "covernet variant=dynamic", "covernet variant=hybrid"),
        (_POOLED, "stse variant=latent", f"{_POOLED} model.encoder.initial_state=xavier"),
        ("st-transformer", "st-transformer variant=five-modes"),
    ),
    "argoverse1": (("stse variant=drivable", "stse variant=lane-attention"),),
}
_HEADER = "| Model | minADE 1 | minADE 5 | Change in minADE 5 | Off-road |"


def folder_name(arguments: str) -> str:
    return "-".join(word.rpartition("=")[2] for word in arguments.split())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=GROUPS)
    parser.add_argument("data", help="that benchmark's data, prepared")
    parser.add_argument("runs", type=Path, help="where to keep the runs; it resumes from there")
    parser.add_argument("--steps", type=int, default=400, help="of 32 examples, for each model")
    parser.add_argument("--trained", action="store_true", help="only score the runs")
    options = parser.parse_args()
    groups = GROUPS[options.benchmark]
    runs = {name: options.runs / folder_name(name) for group in groups for name in group}
    equal = ["size=small", f"train.steps={options.steps}", "train.batch_size=32"]
    equal += ["data.holdout=0", "model.order=probability"]
    if not options.trained:
        train_all({run: ["--data", options.data, *x.split(), *equal] for x, run in runs.items()})
    scenes = list(mfjax.Store(options.data).select("val"))
    print(_HEADER, "| --- " * 5 + "|", sep="\n")
    for group in groups:
        totals = [SceneTotals.of(mfjax.load(runs[name]).forecast_scenes(scenes)) for name in group]
        for name, own in zip(group, totals, strict=True):
            cells = [f"{own.mean(key).value:.2f}" for key in ("min_ade_1", "min_ade_5")]
            change = "{:+.0%} ({:+.0%}, {:+.0%})".format(*own.change_from(totals[0], "min_ade_5"))
            cells += ["" if own is totals[0] else change, f"{own.mean('off_road_rate').value:.2f}"]
            print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
