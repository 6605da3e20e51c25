"""Metrics for each kind of target, beside simple rules. Parked cars flatter an overall mean.

The key `groups` has `pedestrians`, `cyclists`, `moving_vehicles`, `still_vehicles` and `others`.
Motorcycles and targets of unknown class are vehicles. Each group holds these keys, whose figures
are `null` if it has no targets:

- `examples`, `min_ade_K`, `min_fde_K` and `miss_rate_K`, as for all targets.
- `rules`: the `ade` and `fde` of `stay_put`, `velocity_0.5s` and `velocity_1s`. The last two keep
  the mean velocity of that much past, or of all that a shorter track has.
- `best_rule_ade` and `best_rule_fde`: the least of those three. One rule serves the whole group, so
  compare them with `min_ade_1` and `min_fde_1`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from input_pipeline.target_groups import GROUPS, target_groups
from mfjax.data.forecast import SceneForecast
from mfjax.metrics.displacement import TOP_K
from mfjax.metrics.regions import region_means
from mfjax.metrics.simple_rules import SIMPLE_RULES, simple_rule_errors
from mfjax.metrics.totals import Totals

TOP_K_METRICS = tuple(f"{name}_{k}" for name in ("min_ade", "min_fde", "miss_rate") for k in TOP_K)
_RULE_ERRORS = ("ade", "fde")


def group_columns(
    forecast: SceneForecast, scored: Bool[np.ndarray, "targets"], columns: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Splits the scored targets' `columns` by group, and adds the simple rules' errors."""
    scene, whole = forecast.scene, {metric: columns[metric] for metric in TOP_K_METRICS}
    for rule, errors in simple_rule_errors(scene, forecast.xy_m.shape[2], forecast.rate_hz).items():
        whole |= {f"{rule}/{name}": error_m[scored] for name, error_m in errors.items()}
    groups = target_groups(scene)[scored]
    return {
        f"{GROUPS[group]}/{name}": column[groups == group]
        for group in np.unique(groups)
        for name, column in whole.items()
    }


def group_means(totals: Totals) -> dict[str, dict[str, Any]]:
    """Returns the figures of every group. Those of an empty one are None."""
    results = {}
    for group in GROUPS:
        examples = totals.count(f"{group}/min_ade_1")
        rules: dict[str, dict[str, Any]] = {
            rule: {name: totals.mean(f"{group}/{rule}/{name}") for name in _RULE_ERRORS}
            for rule in SIMPLE_RULES
        }
        best = {
            f"best_rule_{name}": min(own[name] for own in rules.values()) if examples else None
            for name in _RULE_ERRORS
        }
        results[group] = {
            "examples": examples,
            **{metric: totals.mean(f"{group}/{metric}") for metric in TOP_K_METRICS},
            **region_means(totals, group),
            **best,
            "rules": rules,
        }
    return results


def best_rule(figures: Mapping[str, Any], error: str) -> str:
    """Returns the rule with the least `ade` or `fde`, given one group of `group_means`."""
    return min(SIMPLE_RULES, key=lambda rule: figures["rules"][rule][error])
