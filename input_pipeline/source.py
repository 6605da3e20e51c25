"""What a reader returns: a plan of scenes to load, which `prepare` spreads over all cores."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from input_pipeline.benchmark import Benchmark
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene


@dataclasses.dataclass(frozen=True)
class SceneJob:
    """Loads one scene, perhaps in another process.

    Attributes:
        shared_map: The name of the scene's map, if it is one that many scenes use. `load` then
            leaves the map out, so that a city is neither sent to a worker nor stored per scene.
    """

    load: Callable[[], Scene]
    shared_map: str = ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    benchmark: Benchmark
    splits: Mapping[str, Sequence[SceneJob]]
    shared_maps: Mapping[str, RoadMap] = dataclasses.field(default_factory=dict)
