"""The sentence that a report opens with: which model is best, and whether that is clear."""

from typing import NamedTuple

from mfjax.evaluation.caveats import has_other_horizon
from mfjax.reporting.bars import MIN_SCENES
from mfjax.reporting.compared_models import ComparedModel
from mfjax.reporting.evaluation_pass import CASE_MODES, EvaluationPass

_METRIC = f"min_ade_{CASE_MODES}"
_LEVEL = "level with"


class Verdict(NamedTuple):
    """The model with the least error, beside the baseline or, if it is that, the runner-up.

    Attributes:
        first_mode_margin: Several modes flatter a model beside one that has a single mode.
    """

    best: ComparedModel
    error_m: float
    rival: ComparedModel | None = None
    margin: str = ""
    doubt: str = ""
    first_mode_margin: str = ""

    @property
    def is_lowest(self) -> bool:
        """A model with an unfair advantage is never called the best."""
        return self.best.is_ranked and self.margin not in ("", _LEVEL)


def verdict(evaluation: EvaluationPass) -> Verdict | None:
    """Leaves out the oracle, models of another horizon, and adapted ones, which have a section."""
    plain = [compared for compared in evaluation.scored if not compared.before]
    if not plain:
        return None
    window = evaluation.scenes.store.benchmark.window
    alike = [
        compared
        for compared in plain
        if not (compared.forecaster.reads_future or has_other_horizon(compared.forecaster, window))
    ] or plain[-1:]
    totals = {compared: evaluation.results[compared].totals for compared in alike}
    errors_m = {compared: own.mean(_METRIC).value for compared, own in totals.items()}
    best, *others = sorted(alike, key=errors_m.__getitem__)
    if not others:
        return Verdict(best, errors_m[best])
    rival = others[0] if best is alike[0] else alike[0]
    change, first_mode = (
        totals[best].change_from(totals[rival], m) for m in (_METRIC, "min_ade_1")
    )
    margin, doubt = _margin(change.value), ""
    if margin != _LEVEL and totals[best].scenes(_METRIC) < MIN_SCENES:
        doubt = ", on too few scenes to be sure"
    elif margin != _LEVEL and change.high >= 0:
        doubt = ", which may be chance"
    return Verdict(best, errors_m[best], rival, margin, doubt, _margin(first_mode.value))


def _margin(change: float) -> str:
    if not abs(change) >= 0.005:  # It is NaN where both have no error.
        return _LEVEL
    return f"{abs(change):.0%} {'below' if change < 0 else 'above'}"
