"""The table and the plot."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.adaptation.comparison import FROZEN, SIZES, STEPS, TABLED_SIZE, TABLED_STEPS, Totals
from benchmarks.adaptation.settings import SETTINGS
from mfjax.metrics.intervals import SceneTotals

Results = Mapping[str, Mapping[str, Totals]]  # By setting, then by method.
_KEY = "min_ade_5"


def table(results: Results) -> str:
    lines = [
        "| Setting | Method | minADE 5 | Over the seeds | Against the base "
        "| Against the best frozen |",
        "| --- " * 6 + "|",
    ]
    for setting, methods in results.items():
        tabled = {name: _tabled(totals) for name, totals in methods.items()}
        best = min(FROZEN, key=lambda name: _pooled(tabled[name]).mean(_KEY).value)
        for place, name in enumerate([*FROZEN, *(name for name in tabled if name not in FROZEN)]):
            pooled, by_seed = _pooled(tabled[name]), np.divide(*tabled[name].sum(axis=1).T)
            cells = [
                "" if place else SETTINGS[setting].title,
                name,
                "{:.3f} ({:.3f} to {:.3f})".format(*pooled.mean(_KEY)),
                f"{by_seed.min():.3f} to {by_seed.max():.3f}",
            ]
            for other in ("Base", best):
                change = pooled.change_from(_pooled(tabled[other]), _KEY)
                cells.append("" if other == name else "{:+.1%} ({:+.1%}, {:+.1%})".format(*change))
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(results: Results, path: Path) -> None:
    figure = Figure(figsize=(3.1 * len(results), 5.4), layout="constrained")
    columns = figure.subplots(2, len(results), squeeze=False, sharey="col").T
    for (by_steps, by_size), (setting, methods) in zip(columns, results.items(), strict=True):
        by_steps.set_title(SETTINGS[setting].title, fontsize="medium")
        by_steps.set(xlabel="Steps", ylabel="minADE 5 (m)")
        by_size.set(xlabel=f"Support examples, at {TABLED_STEPS} steps", ylabel="minADE 5 (m)")
        by_size.set_xscale("log")
        by_size.set_xticks(SIZES, SIZES)
        by_size.minorticks_off()
        by_steps.set_xticks(STEPS)
        for name, style in zip(FROZEN, ("-", ":", "--"), strict=True):
            for axes in (by_steps, by_size):
                level = _pooled(_tabled(methods[name])).mean(_KEY).value
                axes.axhline(level, color="grey", linestyle=style, linewidth=1, label=name)
        for name in (name for name in methods if name not in FROZEN):
            _curve(by_steps, name, STEPS, [methods[name][n, TABLED_SIZE] for n in STEPS])
            if (TABLED_STEPS, SIZES[0]) in methods[name]:
                _curve(by_size, name, SIZES, [methods[name][TABLED_STEPS, n] for n in SIZES])
        if SETTINGS[setting].support == "history":
            by_size.clear()
            by_size.axis("off")
    handles, labels = columns[0][0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def _curve(axes, name: str, places, totals: list[np.ndarray]) -> None:
    """The band spans the seeds."""
    by_seed = np.array([np.divide(*each.sum(axis=1).T) for each in totals])
    (line,) = axes.plot(places, by_seed.mean(axis=1), marker="o", markersize=3, label=name)
    lowest, highest = by_seed.min(axis=1), by_seed.max(axis=1)
    axes.fill_between(places, lowest, highest, color=line.get_color(), alpha=0.12, linewidth=0)


def _tabled(totals: Totals) -> np.ndarray:
    return totals[TABLED_STEPS, TABLED_SIZE] if len(totals) > 1 else totals[0, 0]


def _pooled(by_seed: np.ndarray) -> SceneTotals:
    return SceneTotals({_KEY: by_seed.mean(axis=0)})
