"""The metrics of the Lyft Level 5 competition, as l5kit takes them from a submission.

- `lyft_nll`: -ln sum_k p_k exp(-sum_t d_kt² / 2), which is the competition's score.
- `lyft_ade_oracle` and `lyft_fde_oracle`: the least error among the file's three modes.
- `lyft_ade_mean` and `lyft_fde_mean`: their plain mean.

As in l5kit, these ADEs and FDEs count unrecorded steps as no error, and ignore confidences. A model
with fewer than three modes is thus also scored on the file's unused ones, which stand still. To
compare models, prefer `lyft_nll`, `min_ade_K` and `min_fde_K`.
"""

import numpy as np

from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import Errors, corrected_nll
from mfjax.metrics.official.entries import first_modes

MODES = 3
MEANS = ("lyft_nll", "lyft_ade_oracle", "lyft_fde_oracle", "lyft_ade_mean", "lyft_fde_mean")


def entry(forecast: SceneForecast) -> SceneForecast:
    """There are always three modes. Unused ones stand still, with probability 0."""
    kept, scene = first_modes(forecast, MODES), forecast.scene
    targets, count, steps, _ = kept.xy_m.shape
    is_used = np.pad(kept.modes >= 0, ((0, 0), (0, MODES - count)))
    xy_m = np.tile(scene.tracks.xy_m[*scene.targets.T][:, None, None], (1, MODES, steps, 1))
    xy_m[is_used] = kept.xy_m[kept.modes >= 0]
    weights = kept.probabilities
    return SceneForecast(
        scene=scene,
        rate_hz=kept.rate_hz,
        xy_m=xy_m,
        modes=np.tile(np.arange(MODES), (targets, 1)),
        probabilities=None if weights is None else np.pad(weights, ((0, 0), (0, MODES - count))),
    )


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    errors = Errors.of(entry(forecast))
    # Unlike everywhere else, steps that were not recorded count as no error.
    by_mode = {"ade": errors.distance_m.mean(axis=-1), "fde": errors.distance_m[..., -1]}
    columns = {}
    for name, error_m in by_mode.items():
        columns[f"lyft_{name}_oracle"] = error_m.min(axis=1)
        columns[f"lyft_{name}_mean"] = error_m.mean(axis=1)
    if errors.probabilities is not None:
        columns["lyft_nll"] = corrected_nll(errors)
    return columns
