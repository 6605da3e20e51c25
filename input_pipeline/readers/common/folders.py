"""Finds a data set's files, and the split of each, without opening any."""

import collections
import fnmatch
import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from input_pipeline.errors import InputError
from input_pipeline.scene import Scene
from input_pipeline.source import LazyJobs, SceneJob


def find_splits(
    root: Path, patterns: Sequence[str], official: Mapping[str, str], scene_depth: int = 0
) -> dict[str, list[str]]:
    """Returns the paths of each split's files, in order.

    Args:
        patterns: What a scene's file may be called.
        official: The benchmark's name for each folder of the official download.
        scene_depth: How many levels of folders belong to a single scene, and so name no split.
    """
    splits: dict[str, list[str]] = collections.defaultdict(list)
    for folder, names in walk(root):
        if found := [name for pattern in patterns for name in fnmatch.filter(names, pattern)]:
            split = _split_of(folder, root, official, scene_depth)
            splits[split] += [str(folder / name) for name in sorted(found)]
    if not splits:
        raise InputError(
            f"{root}: no file in or below it is called {' or '.join(patterns)}. "
            "Check the format, and name the folder into which the data set was unpacked."
        )
    return dict(splits)


def walk(root: Path, leaf_suffix: str | None = None) -> Iterator[tuple[Path, list[str]]]:
    """Yields each folder with its files' names, leaving out what is hidden or macOS adds.

    Folders whose names end in `leaf_suffix` are yielded but not entered.
    """
    if root.suffix == leaf_suffix:
        yield root, []
        return
    with os.scandir(root) as entries:
        shown = [(e.name, e.is_dir()) for e in entries if not e.name.startswith((".", "__MACOSX"))]
    yield root, [name for name, is_folder in shown if not is_folder]
    for name in sorted(name for name, is_folder in shown if is_folder):
        folder = root / name
        leads_back = folder.is_symlink() and root.resolve().is_relative_to(folder.resolve())
        if not leads_back:
            yield from walk(folder, leaf_suffix)


def split_name(text: str) -> str:
    """Returns a name that TFDS accepts."""
    return re.sub(r"\W", "_", text, flags=re.ASCII)


def file_jobs(
    paths: Sequence[str],
    load: Callable[[Path], Scene],
    shared_map: str | Callable[[Scene], str] = "",
) -> LazyJobs[str]:
    return LazyJobs(
        lambda path: SceneJob(functools.partial(load, Path(path)), shared_map, file=path), paths
    )


def _split_of(folder: Path, root: Path, official: Mapping[str, str], scene_depth: int) -> str:
    below = folder.relative_to(root).parts
    for name in below:
        if name in official:
            return official[name]
    if len(below) <= scene_depth:
        return "all"
    return official.get(root.resolve().name) or split_name(below[0])
