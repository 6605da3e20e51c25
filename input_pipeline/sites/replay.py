"""Replays a recording's parts into a memory, and finds each target's precedents at its present."""

from collections.abc import Mapping

import numpy as np

from input_pipeline.scene import Scene
from input_pipeline.sites.memory import Precedents, SiteMemory
from input_pipeline.sites.sightings import ROUNDING_S, Targets


def recording_of(tags: Mapping[str, str]) -> str:
    """Returns the name that the parts of one recording share. Only those have one clock."""
    return tags.get("recording") or tags.get("world", "")


def follows(scene: Scene, earlier: Scene) -> bool:
    """Whether a scene goes on with a recording, after the last present of an earlier part."""
    first_s = scene.time_s[scene.targets[:, 1].min()]
    last_s = earlier.time_s[earlier.targets[:, 1].max()]
    return (
        "" != recording_of(scene.tags) == recording_of(earlier.tags)
        and scene.tags.get("location") == earlier.tags.get("location")
        and first_s > last_s + ROUNDING_S
    )


def presents(targets: Targets) -> list[tuple[float, np.ndarray]]:
    """Returns each present in time order, with the rows of its targets."""
    order = targets.time_s.argsort(kind="stable")
    times_s, starts = np.unique(targets.time_s[order], return_index=True)
    return list(zip(times_s.tolist(), np.split(order, starts[1:]), strict=True))


def replayed(memory: SiteMemory, scene: Scene, targets: Targets) -> Precedents:
    """Shows the memory a scene up to each present in turn, and returns a row for each target."""
    found = []
    for time_s, rows in (each := presents(targets)):
        memory.watch(scene, time_s)
        found.append(memory.precedents(targets.at(rows)))
    places = np.concatenate([rows for _, rows in each]).argsort()
    return Precedents(*(np.concatenate(parts)[places] for parts in zip(*found, strict=True)))
