"""The ETH/UCY protocol of Social GAN (Gupta et al., 2018): the best of 20 modes.

`eth_ucy_min_ade_20` and `eth_ucy_min_fde_20` each pick their own mode, and only whole futures
count. Papers report each of the five test folds and their plain mean. Social GAN's loader also
drops windows with only one pedestrian, which are kept here.
"""

import numpy as np

from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import Errors

_MODES = 20
MEANS = ("eth_ucy_min_ade_20", "eth_ucy_min_fde_20")


def measure(forecast: SceneForecast) -> dict[str, np.ndarray]:
    """Each pedestrian's ADE and FDE pick their own mode. Only whole futures count."""
    errors = Errors.of(forecast)
    is_full = errors.valid.all(axis=1)
    return {
        "eth_ucy_min_ade_20": errors.ade_m[is_full, :_MODES].min(axis=1),
        "eth_ucy_min_fde_20": errors.fde_m[is_full, :_MODES].min(axis=1),
    }
