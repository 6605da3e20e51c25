"""Scoring by the nuScenes devkit itself, which nothing else in the library needs."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from input_pipeline.errors import InputError
from input_pipeline.readers.nuscenes.splits import SPLITS_OF_VERSION
from mfjax.metrics.displacement import TOP_K

_OUR_NAMES = {"MinADEK": "min_ade", "MinFDEK": "min_fde", "MissRateTopK_2": "miss_rate"}
_INSTALL = (
    "Install mfjax with its extra [nuscenes], then run "
    "`pip install --no-deps nuscenes-devkit==1.2.0`: the devkit's own pins would break JAX."
)


def require_devkit() -> None:
    if importlib.util.find_spec("nuscenes") is None:
        raise InputError(f"Official scoring needs the nuScenes devkit. {_INSTALL}")


def devkit_metrics(records: Sequence[dict[str, Any]], root: Path, split: str) -> dict[str, Any]:
    """Returns the devkit's scores of submission records, under our keys."""
    try:
        from nuscenes import NuScenes
        from nuscenes.eval.prediction.compute_metrics import compute_metrics
        from nuscenes.eval.prediction.config import load_prediction_config
        from nuscenes.prediction import PredictHelper
    except ImportError as error:
        raise InputError(f"The nuScenes devkit does not load ({error}). {_INSTALL}") from None

    version = next(name for name, splits in SPLITS_OF_VERSION.items() if split in splits)
    try:
        helper = PredictHelper(NuScenes(version, str(root), verbose=False))
        config = load_prediction_config(helper)
    except (AssertionError, OSError) as error:
        raise InputError(
            f"{root}: the devkit cannot open it ({error}). It needs every table of {version}, "
            "maps/*.png and all four expansion maps."
        ) from None
    results = compute_metrics(records, helper, config)
    top_k = {
        f"{ours}_{k}": value
        for theirs, ours in _OUR_NAMES.items()
        for k, value in zip(TOP_K, results[theirs]["RowMean"], strict=True)
    }
    (off_road_rate,) = results["OffRoadRate"]["RowMean"]
    modes = max(len(record["probabilities"]) for record in records)
    counts = {"modes": modes, "skipped": 0, "shortened": 0}  # The devkit needs whole futures.
    return {
        "examples": len(records),
        **top_k,
        "off_road_rate": off_road_rate,
        "nll": None,
        **counts,
    }
