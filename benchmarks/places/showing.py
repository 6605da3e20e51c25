"""The table and the plot. Every change is in minADE 5, against the better frozen model there."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.places.sites import HELD_OUT

FROZEN = ("Frozen", "Frozen, trained on")
ADAPTING = (
    "Site attention",
    "Fine-tuning",
    "MAML",
    "Reptile",
    "Implicit gradients",
    "Bayesian last layer",
)
_MINUTES = (0, 0.5, 1, 2, 4, 8, 16)


def _errors(seeds: list[dict], site: str, method: str) -> np.ndarray:
    return np.stack([seed[site][method] for seed in seeds])


def _best_frozen(seeds: list[dict], site: str) -> np.ndarray:
    return min((_errors(seeds, site, method).mean(axis=0) for method in FROZEN), key=np.mean)


def _changes(seeds: list[dict], site: str, method: str, tracks: np.ndarray) -> np.ndarray:
    """Returns the change, and then 1,000 more from resampling the tracks and the seeds."""
    rng, frozen = np.random.default_rng(0), np.bincount(tracks, _best_frozen(seeds, site))
    own = np.stack([np.bincount(tracks, errors) for errors in _errors(seeds, site, method)])
    draws = rng.integers(len(frozen), size=(1000, len(frozen)))
    drawn = own[rng.integers(len(own), size=(1000, 1)), draws].sum(axis=1) / frozen[draws].sum(1)
    return np.append(own.mean(axis=0).sum() / frozen.sum(), drawn) - 1


def table(seeds: list[dict], examples: dict) -> str:
    def cell(changes: np.ndarray) -> str:
        low, high = 100 * np.percentile(changes[1:], [2.5, 97.5])
        return f"{changes[0]:+.1%} ({low:+.0f} to {high:+.0f})"

    header = ["Site", "Minutes", "Tracks", *FROZEN, *ADAPTING]
    rows, pooled = [header, ["---"] * len(header)], []
    for site, own in examples.items():
        changes = [_changes(seeds, site, method, own.track) for method in ADAPTING]
        frozen = [f"{_errors(seeds, site, method).mean():.3f}" for method in FROZEN]
        sizes = f"{own.watched_s.max() / 60:.0f}", str(own.track.max() + 1)
        rows.append([site, *sizes, *frozen, *map(cell, changes)])
        pooled += [changes] * (site in HELD_OUT)
    rows.append(["Mean without maps", *[""] * 4, *map(cell, np.mean(pooled, axis=0))])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(seeds: list[dict], examples: dict, file: Path) -> None:
    figure = Figure(figsize=(9, 5), layout="constrained")
    for axes, site in zip(figure.subplots(2, 3, sharey=True).flat, HELD_OUT, strict=True):
        minutes, frozen = examples[site].watched_s / 60, _best_frozen(seeds, site)
        bins = np.digitize(minutes, _MINUTES)
        bins = [bins == number for number in np.unique(bins)]
        for method in ADAPTING[:2]:
            own = _errors(seeds, site, method).mean(axis=0)
            change = [100 * (own[rows].sum() / frozen[rows].sum() - 1) for rows in bins]
            axes.plot([minutes[rows].mean() for rows in bins], change, "o-", label=method)
        axes.axhline(0, color="grey", linewidth=1)
        axes.set(title=site, xlim=0)
    figure.supxlabel("Minutes watched")
    figure.supylabel("Change in minADE 5 against frozen (%)")
    figure.axes[0].legend()
    figure.savefig(file, dpi=90)
