"""Judges models on places that no training or calibration has seen.

python -m benchmarks.general.results STORES [MODEL...]
"""

import sys
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general import places

NOISE_M = 0.2
# The splits of each. Every third part of ETH/UCY is enough to outnumber all the others.
PLACES = {
    "taf-bw": ("train",),
    "sind": ("val",),
    "eth-ucy": ("train",),
    "waymo": ("all",),
    "argoverse2": ("train", "val"),
    "lyft": ("single_scene",),
    "shifts": ("000",),
}


def unseen_places(stores: Path) -> dict[str, tuple[list[mfjax.Scene], float]]:
    found = {}
    for name, splits in PLACES.items():
        store, every = mfjax.Store(stores / name), 3 if name == "eth-ucy" else 1
        scenes = (scene for split in splits for scene in store.select(split)[::every])
        rate_hz = store.benchmark.window.rate_hz
        if scored := list(places.every_road_user(scenes, rate_hz)):
            found[name] = scored, rate_hz
    return found


def under(scores: dict, name: str, chosen=slice(None)) -> str:
    return "{:.0f}% ({:.0f} to {:.0f})".format(*places.gain(scores, name, chosen))


def clean_and_noisy(model: mfjax.Forecaster, recordings: dict) -> tuple[dict, dict, dict]:
    """Returns the scores of each place, of all together, and of all with noise."""
    each = {place: places.errors(model, *data) for place, data in recordings.items()}
    scores = places.with_best_rule(places.joined(list(each.values())))
    noisy = [places.errors(model, *data, NOISE_M) for data in recordings.values()]
    return each, scores, places.with_best_rule(places.joined(noisy))


def judge(name: str, recordings: dict) -> None:
    each, scores, noisy = clean_and_noisy(mfjax.load(name), recordings)

    def row(label, scores, chosen=slice(None)):
        cells = [f"{len(scores['rule'][chosen]):,}", f"{len(set(scores['track'][chosen])):,}"]
        cells += [f"{scores[key][chosen].mean():.2f}" for key in ("rule", "first", "best_of_5")]
        cells += [under(scores, key, chosen) for key in ("first", "best_of_5")]
        if "covered" in scores:
            cells += [f"{scores['covered'][chosen].mean():.0%}"]
            cells += [f"{scores['area'][chosen].mean():.1f}"]
        print(f"| {label} | {' | '.join(cells)} |")

    print(f"\n{name}\n| | Targets | Tracks | Rules | First | Best of 5 | First, under the rules "
          "| Best of 5, under | Coverage | Area |")  # fmt: skip
    row("all", scores)
    for number, group in enumerate(places.SCORED):
        row(group, scores, scores["group"] == number)
    row(f"with {NOISE_M} m of noise", noisy)
    for place, own in each.items():
        row(place, places.with_best_rule(own))
    if "covered" in scores:
        print(f"Discs around constant velocity, of the same coverage: {disc_area(scores):.1f} m2")


def disc_area(scores: dict) -> float:
    """Fits a radius for each group and step on these very targets, which favours the discs."""
    total_m2 = 0.0
    for group in np.unique(scores["group"]):
        is_own = scores["group"] == group
        radii_m = np.quantile(scores["steady"][is_own], scores["covered"][is_own].mean(), axis=0)
        total_m2 += is_own.sum() * np.pi * np.mean(radii_m**2)
    return total_m2 / len(scores["group"])


if __name__ == "__main__":
    recordings = unseen_places(Path(sys.argv[1]))
    for name in sys.argv[2:] or ("general-small", "general-sim"):
        judge(name, recordings)
        joint = mfjax.evaluate(name, data=Path(sys.argv[1], "taf-bw"), split="train", joint=True)
        print(f"Joint forecasts on TAF-BW: {joint['joint']}")
