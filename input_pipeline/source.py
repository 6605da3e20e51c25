"""What a reader returns: a plan of scenes to load, which `prepare` spreads over all cores."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Generic, TypeVar

from input_pipeline.benchmark import Benchmark
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene

Key = TypeVar("Key")


@dataclasses.dataclass(frozen=True)
class SceneJob:
    """Loads one scene, perhaps in another process.

    Attributes:
        shared_map: The name of the scene's map, if it is one that many scenes use, or a function
            that tells it from the scene. `load` then leaves the map out, so that a city is
            neither sent to a worker nor stored per scene.
        file: What to list if the scene is bad and skipped. Without it, it cannot be skipped.
    """

    load: Callable[[], Scene]
    shared_map: str | Callable[[Scene], str] = ""
    file: str = ""

    def map_name(self, scene: Scene) -> str:
        return self.shared_map(scene) if callable(self.shared_map) else self.shared_map


@dataclasses.dataclass(frozen=True)
class LazyJobs(Generic[Key]):
    """A job for each key, made on use, so that a plan of a million scenes stays small."""

    make: Callable[[Key], SceneJob]
    keys: Collection[Key]

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[SceneJob]:
        return map(self.make, self.keys)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    benchmark: Benchmark
    splits: Mapping[str, Collection[SceneJob] | LazyJobs]
    shared_maps: Mapping[str, RoadMap] = dataclasses.field(default_factory=dict)

    def scenes(self, split: str) -> Iterator[Scene]:
        """Loads a split's scenes in this process, each with its map."""
        for job in self.splits[split]:
            scene = job.load()
            name = job.map_name(scene)
            yield dataclasses.replace(scene, road_map=self.shared_maps[name]) if name else scene
