"""How closely each basis can fit real tracks, history and future together (Dsouza, section 3.4).

python -m benchmarks.curve_fitting DATA [--plot FILE]
"""

import argparse

import matplotlib.figure
import numpy as np

import mfjax
from input_pipeline.features.batch import Example, build_batch
from input_pipeline.geometry import as_complex
from mfjax.layers.bases import Basis, fourier

DEGREES = (2, 4, 5, 6, 8, 16)


def whole_tracks(store: mfjax.Store, split: str) -> np.ndarray:
    """Returns each target's path as x + iy, where none of its steps is missing."""
    spec, paths = mfjax.FeatureSpec(window=store.benchmark.window), []
    for scene in store.select(split):
        examples = [Example(scene, *target) for target in scene.targets.tolist()]
        inputs, future = build_batch(examples, spec, with_future=True)
        is_whole = inputs.target.valid.all(axis=1) & future.valid.all(axis=1)
        paths.append(np.concatenate([inputs.target.xy_m, future.xy_m], axis=1)[is_whole])
    return as_complex(np.concatenate(paths))


def designs(degree: int, window: mfjax.Window) -> dict[str, np.ndarray]:
    times_s = np.concatenate([window.history_times_s, window.future_times_s])
    names = ("polynomial", "legendre", "dct", "fourier")
    terms = {name: Basis(name, degree, window).terms(times_s) for name in names}
    x = np.linspace(-1, 1, len(times_s))
    return terms | {"fourier, over one period (the DFT)": fourier(x, degree, 2 + x[1] - x[0])}


def fit(terms: np.ndarray, paths_m: np.ndarray) -> np.ndarray:
    return (terms @ np.linalg.lstsq(terms, paths_m.T)[0]).T


def plot(paths_m: np.ndarray, window: mfjax.Window, file: str) -> None:
    path_m = paths_m[np.argsort(abs(paths_m[:, -1].imag))[int(0.97 * len(paths_m))]]  # A turn.
    figure = matplotlib.figure.Figure((8, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot(path_m.real, path_m.imag, "ko", label="track", zorder=3, markersize=4)
    for name, terms in designs(5, window).items():
        fitted_m = fit(terms, path_m[None])[0]
        axes.plot(fitted_m.real, fitted_m.imag, "--" if name == "legendre" else "-", label=name)
    axes.set(xlabel="ahead (m)", ylabel="left (m)", aspect="equal", title="Fits of degree 5")
    axes.legend()
    figure.savefig(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--split", default="train")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    store = mfjax.Store(options.data)
    window, paths_m = store.benchmark.window, whole_tracks(store, options.split)
    print(f"Mean squared distance in m² over {len(paths_m):,} tracks, by degree\n")
    print(f"| Basis | {' | '.join(map(str, DEGREES))} |\n{'| --- ' * (len(DEGREES) + 1)}|")
    for name in designs(1, window):
        fits_m = (fit(designs(degree, window)[name], paths_m) for degree in DEGREES)
        cells = (f"{np.mean(abs(fitted_m - paths_m) ** 2):.4f}" for fitted_m in fits_m)
        print(f"| {name} | {' | '.join(cells)} |")
    if options.plot:
        plot(paths_m, window, options.plot)


if __name__ == "__main__":
    main()
