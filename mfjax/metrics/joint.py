"""Joint forecasts beside the targets' own modes paired by rank, on any data.

A case is the targets of a scene that share a present and have some of their future recorded, if
there are at least two.

`evaluate --joint` adds the key `joint`, with these figures for `worlds` and for `by_rank`:

- `min_ade` and `min_fde`: the least, among the worlds, of the targets' mean error, averaged over
  the `cases`.
- `collision_rate`: the share of worlds in which a target touches another at some step, averaged
  over the targets. A body is five circles as wide as it is. Pairs that touch at the present do not
  count.
"""

from typing import Any

import numpy as np

from mfjax.data.collisions import Bodies, collisions
from mfjax.data.forecast import WORLDS, SceneForecast
from mfjax.metrics.displacement import Errors
from mfjax.metrics.official import argoverse, interaction, waymo
from mfjax.metrics.official.entries import first_modes
from mfjax.metrics.official.rules import Rules
from mfjax.metrics.totals import Totals

_PAIRINGS = ("worlds", "by_rank")
_METRICS = ("min_ade", "min_fde", "collision_rate")
_OFFICIAL = (*argoverse.WORLD_MEANS, *interaction.JOINT_MEANS)


def joint_columns(forecast: SceneForecast, rules: Rules | None) -> dict[str, np.ndarray]:
    """Also gives the benchmark's own joint metrics, as the worlds score in them."""
    worlds = forecast.joint(WORLDS)
    columns = {
        f"joint/{pairing}/{name}": column
        for pairing, paired in zip(_PAIRINGS, (worlds, first_modes(forecast, WORLDS)), strict=True)
        for name, column in _measure(paired).items()
    }
    if rules and forecast.fits(rules.window):
        is_pair, own = waymo.is_joint(forecast.scene), rules.measure(worlds)
        columns |= {name: column for name, column in own.items() if is_pair or name in _OFFICIAL}
    return columns


def joint_means(totals: Totals) -> dict[str, Any]:
    """Returns nothing unless joint forecasts were asked for."""
    if not totals.has("joint/worlds/min_fde"):
        return {}
    means = {p: {name: totals.mean(f"joint/{p}/{name}") for name in _METRICS} for p in _PAIRINGS}
    return {"joint": {"cases": totals.count("joint/worlds/min_fde"), **means}}


def _measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    """Gives each case's least errors, and the share of worlds in which each target collides."""
    errors, scene = Errors.of(forecast), forecast.scene
    targets = scene.targets[errors.scored]
    frames, sizes = np.unique(targets[:, 1], return_counts=True)
    ade_m, fde_m, rates = [], [], []
    for frame in frames[sizes > 1]:
        case = targets[:, 1] == frame
        ade_m.append(errors.ade_m[case].mean(axis=0).min())
        fde_m.append(errors.fde_m[case].mean(axis=0).min())
        bodies = Bodies.of(scene, targets[case], errors.xy_m[case], forecast.rate_hz)
        pairs, collides = collisions(bodies)
        is_hit = np.zeros(errors.is_mode[case].shape, bool)
        pair, world = np.diagonal(collides, axis1=1, axis2=2).nonzero()
        is_hit[pairs[pair], world[:, None]] = True
        rates.extend(is_hit.mean(axis=1, where=errors.is_mode[case].any(axis=0)))
    return dict(zip(_METRICS, map(np.array, (ade_m, fde_m, rates)), strict=True))
