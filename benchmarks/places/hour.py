"""Streams with wrong tracks in them: the error beside the frozen model's, and the coverage.

python -m benchmarks.places.hour STORES [MODEL]

It exits with 1 if any ten minutes are over 2% worse than frozen.
"""

import logging
import sys
from pathlib import Path

import numpy as np

import mfjax
from benchmarks.places import drawn, sites
from input_pipeline.sites.sightings import FUTURE_S, positions_at

WRONG_SHARE, SPAN_S, MOST_CHANGE = 0.2, 600, 0.02


def streamed(model: mfjax.Forecaster, site: sites.Site) -> np.ndarray:
    """Returns the time, the minADE 5 and the coverage of each target, forecast every 2 s."""
    stream, rows = model.at_rate(2).stream(), []
    for scene in site:
        tracks, rate_hz = scene.tracks, 1 / np.diff(scene.time_s).mean()
        every = max(round(rate_hz / 2), 1)
        for number, frame in enumerate(range(0, len(scene.time_s), every)):
            seen, time_s = np.flatnonzero(tracks.valid[:, frame]), scene.time_s[frame]
            x, y = tracks.xy_m[seen, frame].T
            kinds = [mfjax.AgentClass(each).name for each in tracks.classes[seen]]
            columns = {"track_id": [tracks.ids[n] for n in seen], "x": x, "y": y, "type": kinds}
            if number % 4 or not len(seen):
                stream.observe(columns if len(seen) else None, time_s)
            else:
                rows += _scores(stream.update(columns, time_s), scene, time_s)
    return np.array(rows)


def _scores(forecast: mfjax.SceneForecast, scene: mfjax.Scene, time_s: float) -> list:
    agents = np.array([[scene.tracks.ids.index(id)] for id in forecast.track_ids])
    true_m = positions_at(scene, agents, time_s + np.append(-1, FUTURE_S))
    is_scored = np.isfinite(true_m).all(axis=1) & ["wrong" not in id for id in forecast.track_ids]
    true_m = np.stack([true_m.real, true_m.imag], axis=-1)[:, 1:]
    errors_m = np.linalg.norm(forecast.xy_m[:, :5] - true_m[:, None], axis=-1).mean(-1).min(-1)
    covered = forecast.region(0.9).contains(true_m).mean(axis=1)
    return [(time_s, *pair) for pair in zip(errors_m[is_scored], covered[is_scored], strict=True)]


def main(stores: Path, name: str = "general-small") -> None:
    frozen, rng, worst = mfjax.load(name), np.random.default_rng(0), -np.inf
    watching = frozen.with_adaptation(5, support="scene", online=True)
    each = {"A simulated hour with gates but no routes": [drawn.site(1, duration_s=3600, strays=1)]}
    each |= {name: sites.held_out(stores, name) for name in ("ETH entrance", "Hotel pavement")}
    for title, site in each.items():
        site = [*sites.with_wrong_tracks(site, WRONG_SHARE, rng)]
        before, after = streamed(frozen, site), streamed(watching, site)
        spans = ((before[:, 0] - before[0, 0]) // SPAN_S).astype(int)
        changes = np.bincount(spans, after[:, 1]) / np.bincount(spans, before[:, 1]) - 1
        worst = max(worst, changes.max())
        print(
            f"{title}: {changes.min():+.1%} to {changes.max():+.1%} in spans of {SPAN_S} s. "
            f"Coverage {before[:, 2].mean():.0%} frozen, and {after[:, 2].mean():.0%} adapting."
        )
    if worst > MOST_CHANGE:
        raise SystemExit(f"That is over {MOST_CHANGE:.0%} worse.")


if __name__ == "__main__":
    logging.getLogger("mfjax").setLevel(logging.ERROR)
    main(Path(sys.argv[1]), *sys.argv[2:3])
