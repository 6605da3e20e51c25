"""Each benchmark's own metrics. Those of nuScenes are reported on all data, so are not here."""

from input_pipeline.benchmark import ARGOVERSE_1, ARGOVERSE_2, COMMONROAD, LYFT, SHIFTS
from mfjax.metrics.official import argoverse, commonroad, lyft, shifts
from mfjax.metrics.official.rules import Rules

RULES = {
    ARGOVERSE_1.name: Rules(ARGOVERSE_1.window, argoverse.measure, argoverse.MEANS),
    ARGOVERSE_2.name: Rules(ARGOVERSE_2.window, argoverse.measure, argoverse.MEANS),
    COMMONROAD.name: Rules(COMMONROAD.window, commonroad.measure, commonroad.MEANS),
    LYFT.name: Rules(LYFT.window, lyft.measure, lyft.MEANS),
    SHIFTS.name: Rules(SHIFTS.window, shifts.measure, shifts.MEANS, shifts.KEPT, shifts.conclude),
}
