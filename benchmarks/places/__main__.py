"""python -m benchmarks.places STORES RUNS

STORES is the corpus of `benchmarks.general`. The work is kept in RUNS, and resumes from there.
"""

import functools
import logging
import pickle
import sys
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.general import train as general
from benchmarks.places import rivals, showing, sites, training
from benchmarks.places.examples import examples_of, sources_of
from mfjax.cli.process import use_compilation_cache
from mfjax.runs import site_weights

SEEDS, BASE_STEPS, STEPS, META_STEPS = 3, 1000, 2500, 150
# Those of `general-small` but the held-out sites, and all the real ones that the attention has.
BASE_SHARES = {k: v for k, v in general.SHARES["real"].items() if k not in ("dlr-ut", "motorway")}
BASE_SHARES |= {"campus": 7, "walkways": 7, "sind": 2}
INNER_LOOPS = {"MAML": "maml", "Reptile": "reptile", "Implicit gradients": "implicit"}
GRIDS = {  # Learning rates, and a prior's precision.
    "Fine-tuning": (1e-5, 3e-5, 1e-4, 3e-4),
    **dict.fromkeys(INNER_LOOPS, (1e-5, 5e-5)),
    "Bayesian last layer": (300, 3000),
}


def trained_base(stores: Path, runs: Path) -> Path:
    """`general-sim`, trained on with real recordings from none of the sites that are held out."""
    own, *others = (str(stores / name) for name in BASE_SHARES)
    settings = {"train.steps": BASE_STEPS, "train.evaluate_every": BASE_STEPS}
    settings |= {"train.init_from": "general-sim", "optimizer.learning_rate": 2e-3}
    settings |= general.SETTINGS | {"train.validation_examples": 100}
    settings |= {"data.mix": others, "data.weights": list(BASE_SHARES.values())}
    if not (runs / "export").exists():
        run = mfjax.train(mfjax.load_config("general", settings), data=own, out=runs / "base")
        mfjax.export(run, out=runs / "export")
    return runs / "export"


def kept(file: Path, make):
    if not file.exists():
        file.write_bytes(pickle.dumps(make()))
    return pickle.loads(file.read_bytes())


def encoded(model, site: sites.Site) -> rivals.Encoded:
    return rivals.encoded(model, site, examples_of(model, site))


def by_attention(base: Path, held_out: dict, sources: dict, seed: int) -> dict:
    """The adapting model is scored as users run it, with its guard."""
    site_weights.write(base, training.train(sources, STEPS, seed))
    model = mfjax.load(base).with_adaptation(5, support="scene", online=True)
    blind = training.train({k: training.unwatched(v) for k, v in sources.items()}, STEPS, seed)
    found = {}
    for name, (site, examples, _) in held_out.items():
        forecasts = sites.as_given(model, site).forecast_scenes(site)
        drafts_m = np.concatenate([training.in_own_frames(each) for each in forecasts])
        adapted = examples._replace(draft=examples.draft._replace(xy_m=drafts_m))
        found[name] = {
            "Frozen": training.scored(None, examples)["best_of_5"],
            "Frozen, trained on": training.scored(blind, training.unwatched(examples))["best_of_5"],
            "Site attention": training.scored(None, adapted)["best_of_5"],
        }
    return found


def rival(methods: rivals.Rivals, tasks: list, name: str, setting: float, seed: int):
    """Returns a function from a site to each example's error."""
    if name == "Fine-tuning":
        return lambda site: methods.fine_tuning_errors(site, setting, seed)
    if method := INNER_LOOPS.get(name):
        learnt = methods.inner_loop(method, tasks, META_STEPS, seed, setting)
        return lambda site: methods.inner_loop_errors(method, site, learnt, seed)
    learnt = methods.last_layer(tasks, META_STEPS, seed, setting)
    return lambda site: methods.last_layer_errors(site, learnt, seed)


def by_rivals(methods: rivals.Rivals, held_out: dict, tasks: list, chosen: dict, seed: int) -> dict:
    each = {name: rival(methods, tasks, name, setting, seed) for name, setting in chosen.items()}
    return {
        site: {name: errors(arrays) for name, errors in each.items()}
        for site, (_, _, arrays) in held_out.items()
    }


def best_settings(methods: rivals.Rivals, model, tasks: list, stores: Path) -> dict[str, float]:
    validation = [*sites.real(stores, is_validation=True).values()]
    validation = [encoded(model, sites.without_map(site)) for some in validation for site in some]
    frozen_m = [methods.frozen_errors(site).mean() for site in validation]

    def change(name: str, setting: float) -> float:
        errors = rival(methods, tasks, name, setting, seed=0)
        found = np.mean(np.divide([errors(site).mean() for site in validation], frozen_m)) - 1
        print(f"{name} at {setting:g}, on the validation sites: {found:+.1%}")
        return found

    return {name: min(grid, key=functools.partial(change, name)) for name, grid in GRIDS.items()}


def main(stores: Path, runs: Path) -> None:
    model = mfjax.load(base := trained_base(stores, runs))
    methods = rivals.Rivals(model)

    def held_out_sites():
        each = {name: sites.held_out(stores, name) for name in sites.HELD_OUT}
        each = {name: sites.without_map(site) for name, site in each.items()} | {
            f"{name}, with its map": site for name, site in each.items() if site[0].road_map.layers
        }
        each = {name: (site, examples_of(model, site)) for name, site in each.items()}
        return {name: (*both, rivals.encoded(model, *both)) for name, both in each.items()}

    def meta_training_sites():
        kinds = sites.real(stores) | {"sumo": sites.simulated(stores, worlds=11)["sumo"]}
        return [encoded(model, sites.without_map(x)) for some in kinds.values() for x in some if x]

    held_out = kept(runs / "held-out.pickle", held_out_sites)
    sources = kept(runs / "sources.pickle", lambda: sources_of(model, stores, with_real=True))
    tasks = kept(runs / "tasks.pickle", meta_training_sites)
    chosen = kept(runs / "settings.pickle", lambda: best_settings(methods, model, tasks, stores))
    seeds = []
    for seed in range(SEEDS):
        others = kept(
            runs / f"rivals-{seed}.pickle",
            lambda s=seed: by_rivals(methods, held_out, tasks, chosen, s),
        )
        own = kept(
            runs / f"attention-{seed}.pickle",
            lambda s=seed: by_attention(base, held_out, sources, s),
        )
        seeds.append({name: own[name] | others[name] for name in held_out})
    examples = {name: each[1] for name, each in held_out.items()}
    print(showing.table(seeds, examples))
    showing.plot(seeds, examples, runs / "adaptation.png")


if __name__ == "__main__":
    logging.getLogger("mfjax").setLevel(logging.ERROR)
    use_compilation_cache()
    main(*map(Path, sys.argv[1:3]))
