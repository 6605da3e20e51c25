"""Reads prepared data, a scene at a time."""

import copy
import dataclasses
import fnmatch
import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
from safetensors import SafetensorError

from input_pipeline import files
from input_pipeline.benchmark import Benchmark, Window
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from input_pipeline.store import records
from input_pipeline.store.map_codec import decode_map
from input_pipeline.store.records import IndexEntry
from input_pipeline.store.split_names import tfds_split

Where = str | Sequence[str] | None
_DESCRIBED = (
    "format_version",
    "format",
    "source",
    "benchmark",
    "map_layers",
    "fingerprint",
    "splits",
)
_REMEDY = "Copy the folder again, or run `mfjax prepare` with --overwrite."


def inspect(data: files.StrPath) -> dict[str, Any]:
    """Returns the format, benchmark, map layers and splits of a folder written by `prepare`."""
    store = Store(data)
    for split in store.splits:
        store.select(split)
        if not any(store.path.glob(f"*-{tfds_split(split)}.array_record-*")):
            raise store._damaged(store.path, OSError(f"the records of {split} are missing"))
    return store.describe()


class Store:
    """A folder written by `prepare`."""

    def __init__(self, path: files.StrPath):
        self.path = files.as_path(path)
        if not (self.path / records.MANIFEST).is_file():
            cause = "this is not prepared data" if self.path.exists() else "no such folder"
            raise InputError(
                f"{self.path}: {cause}. Name a folder that `mfjax prepare` wrote, or make one with "
                "`mfjax prepare FORMAT SOURCE --out DATA`."
            )
        self._manifest = files.read_manifest(self.path / records.MANIFEST, records.FORMAT_VERSION)
        try:
            if self._manifest["world_frame"] != records.WORLD_FRAME:
                raise ValueError("it follows another frame convention")
            window = dict(self._manifest["benchmark"])
            self.benchmark = Benchmark(name=window.pop("name"), window=Window(**window))
            self.format: str = self._manifest["format"]
            self.splits: tuple[str, ...] = tuple(self._manifest["splits"])
            self.map_layers: tuple[str, ...] = tuple(self._manifest["map_layers"])
        except (KeyError, TypeError, ValueError) as error:
            raise self._damaged(self.path / records.MANIFEST, error) from None
        self._sources: dict[str, Any] = {}
        self._shared_maps: dict[str, RoadMap] = {}

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.path,)  # A worker process opens the files for itself.

    def describe(self) -> dict[str, Any]:
        keys = (*_DESCRIBED, "skipped") if "skipped" in self._manifest else _DESCRIBED
        return copy.deepcopy({key: self._manifest[key] for key in keys})

    def select(self, split: str, where: Where = None) -> "Selection":
        """Returns a split's scenes, or those that meet every `TAG=PATTERN` in `where`.

        Patterns may hold `*` and `?`, and alternatives joined by `|`. The tag `scene` is the id.
        """
        if split not in self.splits:
            raise unknown_name("split", split, self.splits, self.path)
        path = records.index_path(self.path, split)
        try:
            with path.open(encoding="utf-8") as file:
                entries = [IndexEntry(**json.loads(line)) for line in file]
            if len(entries) != self._manifest["splits"][split]["scenes"]:
                raise ValueError("it is cut off")
        except (OSError, TypeError, ValueError) as error:
            raise self._damaged(path, error) from None
        return Selection(self, split, dict(enumerate(entries))).matching(where)

    def read_scene(self, split: str, row: int) -> Scene:
        tfds = records.import_tfds()
        try:
            if split not in self._sources:
                builder = tfds.builder_from_directory(self.path)
                self._sources[split] = builder.as_data_source(tfds_split(split))
            record = self._sources[split][row]
        except Exception as error:  # TFDS and ArrayRecord raise all kinds.
            raise self._damaged(self.path, error) from None
        name = record["shared_map"].decode()
        road_map = self._shared_map(name) if name else decode_map(record["own_map"].tobytes())
        return records.decode_scene(record, road_map)

    def _shared_map(self, name: str) -> RoadMap:
        if name not in self._shared_maps:
            path = records.map_path(self.path, name)
            try:
                self._shared_maps[name] = decode_map(path.read_bytes())
            except (OSError, SafetensorError) as error:
                raise self._damaged(path, error) from None
        return self._shared_maps[name]

    @staticmethod
    def _damaged(path: Path, error: Exception) -> InputError:
        cause = str(error).strip().partition("\n")[0]
        return InputError(f"{path}: the prepared data is damaged ({cause}). {_REMEDY}")


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """Some scenes of one split: a sequence of `Scene`, each read when it is asked for."""

    store: Store
    split: str
    entries: Mapping[int, IndexEntry]  # By row of the split.

    def __len__(self) -> int:
        return len(self.entries)

    @overload
    def __getitem__(self, place: int) -> Scene: ...
    @overload
    def __getitem__(self, place: slice) -> Self: ...
    def __getitem__(self, place: int | slice) -> Scene | Self:
        if isinstance(place, slice):
            return self.at(range(len(self))[place])
        return self.store.read_scene(self.split, self._rows[place])

    def __iter__(self) -> Iterator[Scene]:
        return (self.store.read_scene(self.split, row) for row in self.entries)

    @functools.cached_property
    def _rows(self) -> list[int]:
        return list(self.entries)

    @functools.cached_property
    def examples_per_scene(self) -> np.ndarray:
        return np.array([entry.examples for entry in self.entries.values()], np.int64)

    @property
    def num_examples(self) -> int:
        return int(self.examples_per_scene.sum())

    @property
    def fingerprint(self) -> str:
        """Changes with any track, target, tag or map, and with their order."""
        return records.digest(entry.content_digest for entry in self.entries.values())

    @property
    def targets_digests(self) -> list[str]:
        return [entry.targets_digest for entry in self.entries.values()]

    def matching(self, where: Where, may_be_empty: bool = False) -> Self:
        selection = self
        for conditions in [where] if isinstance(where, str) else where or ():
            for condition in conditions.split(","):
                selection = selection._meeting(condition, may_be_empty)
        return selection

    def _meeting(self, condition: str, may_be_empty: bool) -> Self:
        tag, equals, patterns = (part.strip() for part in condition.partition("="))
        if not equals:
            raise InputError(f"{condition!r} is not TAG=PATTERN. Write it like location=boston*.")
        tags = {row: {"scene": entry.id, **entry.tags} for row, entry in self.entries.items()}
        values = {row: own[tag] for row, own in tags.items() if tag in own}
        if not values and not may_be_empty:
            known = sorted({name for own in tags.values() for name in own})
            raise unknown_name("tag", tag, known, self.store.path)
        rows = {
            row
            for row, value in values.items()
            if any(fnmatch.fnmatchcase(value, pattern) for pattern in patterns.split("|"))
        }
        if not rows and not may_be_empty:
            raise InputError(
                f"{self.store.path}: no scene of {self.split} matches {condition}. "
                f"Values of {tag} include: {', '.join(sorted(set(values.values()))[:10])}."
            )
        return self._only(rows)

    def hold_out(self, share: float, seed: int) -> tuple[Self, Self]:
        """Returns the scenes kept, and a random share held out, rounded down."""
        rows = np.random.default_rng(seed).permutation(self._rows).tolist()
        count = int(share * len(rows) + 1e-9)
        return self._only(set(rows[count:])), self._only(set(rows[:count]))

    def share(self, index: int, count: int) -> Self:
        """Returns one of `count` disjoint parts that together hold every scene."""
        return self._only(set(self._rows[index::count]))

    def at(self, places: Sequence[int]) -> Self:
        """Returns the scenes at these places, in this order."""
        rows = (self._rows[place] for place in places)
        return dataclasses.replace(self, entries={row: self.entries[row] for row in rows})

    def _only(self, rows: set[int]) -> Self:
        kept = {row: entry for row, entry in self.entries.items() if row in rows}
        return dataclasses.replace(self, entries=kept)
