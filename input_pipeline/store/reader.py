"""Reads prepared data, by scene or in ranges of scenes."""

import contextlib
import copy
import dataclasses
import fnmatch
import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, overload

import numpy as np
from google.protobuf.json_format import ParseError
from safetensors import SafetensorError

from input_pipeline import files, retries
from input_pipeline.benchmark import Benchmark, Window
from input_pipeline.errors import InputError, unknown_name
from input_pipeline.process_state import root_logger_kept
from input_pipeline.progress import progress_bar
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from input_pipeline.store import records
from input_pipeline.store.map_codec import decode_map
from input_pipeline.store.records import IndexEntry
from input_pipeline.store.shard_cache import ShardCache, checked_cache_dir
from input_pipeline.store.shard_reader import DamagedShard, ShardReader
from input_pipeline.store.split_names import tfds_split
from input_pipeline.target_groups import count_targets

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
_MAX_SCENES_READ, _MAX_BYTES_READ = 64, 16 * 2**20  # At once, when going through a selection.
_REMEDY = "Copy the folder again, or run `mfjax prepare` with --overwrite."


def inspect(data: files.StrPath) -> dict[str, Any]:
    """Returns the format, benchmark, map layers and splits of a folder written by `prepare`."""
    store = Store(data)
    for split in store.splits:
        store.select(split)
        if not any(store.path.glob(f"*-{tfds_split(split)}.array_record-*")):
            raise store._damaged(store.path, OSError(f"the records of {split} are missing"))
    described = store.describe()
    for split, summary in described["splits"].items():
        if "still_examples" not in summary:  # Older stores do not record it.
            scenes = store.select(split)
            counted = progress_bar(scenes, f"Counting {split}", len(scenes), unit="scene", delay=2)
            summary |= count_targets(counted).summary()
    return described


class Store:
    """Prepared data: a folder that `prepare` wrote. It can be moved or copied.

    - `mfjax.json` has the format version, the frame convention, the benchmark, counts and
      fingerprints.
    - `dataset_info.json`, `features.json` and `*.array_record-*` are a TFDS data set with a record
      for each scene. `tfds.builder_from_directory(DATA).as_data_source("train")` opens it without
      TensorFlow.
    - `index/SPLIT.jsonl` has each scene's id, number of targets, tags and digests.
    - `maps/NAME.safetensors` are the maps that many scenes share. Other maps are inside their
      scene's record.

    Attributes:
        path: The folder.
        benchmark: Its `name`, and the `window` that the data is scored on.
        splits: The names of the splits.
    """

    def __init__(self, path: files.StrPath):
        self.path = files.as_path(path)
        manifest = self.path / records.MANIFEST
        if not retries.patiently(manifest.is_file, manifest):
            cause = "this is not prepared data" if self.path.exists() else "no such folder"
            raise InputError(
                f"{self.path}: {cause}. Name a folder that `mfjax prepare` wrote, or make one with "
                "`mfjax prepare FORMAT SOURCE --out DATA`."
            )
        self._manifest = retries.patiently(
            lambda: files.read_manifest(manifest, records.FORMAT_VERSION), manifest
        )
        try:
            if self._manifest["world_frame"] != records.WORLD_FRAME:
                raise ValueError("it follows another frame convention")
            window = dict(self._manifest["benchmark"])
            self.benchmark = Benchmark(name=window.pop("name"), window=Window(**window))
            self.format: str = self._manifest["format"]
            self.splits: tuple[str, ...] = tuple(self._manifest["splits"])
            self.map_layers: tuple[str, ...] = tuple(self._manifest["map_layers"])
        except (KeyError, TypeError, ValueError) as error:
            raise self._damaged(manifest, error) from None
        self._readers: dict[str, ShardReader] = {}
        self._shared_maps: dict[str, RoadMap] = {}

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.path,)  # A worker process opens the files for itself.

    def describe(self) -> dict[str, Any]:
        """Returns what `mfjax inspect --json` prints."""
        keys = (*_DESCRIBED, "skipped") if "skipped" in self._manifest else _DESCRIBED
        return copy.deepcopy({key: self._manifest[key] for key in keys})

    def select(self, split: str, where: Where = None) -> "Selection":
        """Returns a split's scenes, or those that meet every `TAG=PATTERN` in `where`.

        Patterns may hold `*` and `?`, and alternatives joined by `|`. The tag `scene` is the id.
        """
        if split not in self.splits:
            raise unknown_name("split", split, self.splits, self.path)
        path = records.index_path(self.path, split)
        with self._explaining_damage(path):
            entries = [IndexEntry(**json.loads(line)) for line in _read(path).splitlines()]
            if len(entries) != self._manifest["splits"][split]["scenes"]:
                raise ValueError("it is cut off")
        return Selection(self, split, dict(enumerate(entries))).matching(where)

    def read_scene(self, split: str, row: int) -> Scene:
        return next(self.read_scenes(split, [row]))

    def read_scenes(self, split: str, rows: Sequence[int]) -> Iterator[Scene]:
        """Yields the scenes of these rows. Those that are close together come in one request."""
        if split not in self._readers:
            self._readers[split] = self.shard_reader(split)
        reader = self._readers[split]
        count = int(np.clip(_MAX_BYTES_READ / reader.record_bytes, 1, _MAX_SCENES_READ))
        for start in range(0, len(rows), count):
            some, found = rows[start : start + count], dict[int, bytes]()
            for span in reader.ranges(some):
                found |= dict(zip(span, self.read_records(reader, span), strict=True))
            yield from (self.decode(found[row]) for row in some)

    def shard_reader(self, split: str, cache_dir: files.StrPath | None = None) -> ShardReader:
        with self._explaining_damage(path := self.path / "dataset_info.json"):
            info = json.loads(text := _read(path))
            (own,) = (each for each in info["splits"] if each["name"] == tfds_split(split))
            lengths = [int(length) for length in own["shardLengths"]]
            if sum(lengths) != self._manifest["splits"][split]["scenes"]:
                raise ValueError("it does not match the index")
            stem = f"{info['name']}-{own['name']}.array_record"
            paths = [self.path / f"{stem}-{index:05}" for index in range(len(lengths))]
            record_bytes = max(int(own["numBytes"]) / sum(lengths), 1)
        cache = None
        if cache_dir is not None:
            # The same scenes, prepared again, may be cut into other shards.
            name = records.digest([self._manifest["fingerprint"], text])
            cache = ShardCache(checked_cache_dir(cache_dir) / f"mfjax-{name}")
        return ShardReader(paths, lengths, record_bytes, cache)

    def read_records(self, reader: ShardReader, rows: range) -> list[bytes]:
        try:
            return reader.read(rows)
        except DamagedShard as error:
            raise self._damaged(self.path, error) from None

    def load_decoder(self) -> None:
        """Call it before a thread decodes: while TFDS loads, it takes over all threads' imports."""
        self._features  # noqa: B018

    def decode(self, serialised: bytes) -> Scene:
        features = self._features
        try:
            record = features.deserialize_example_np(serialised)
        except Exception as error:  # TFDS and protobuf raise all kinds.
            raise self._damaged(self.path, error) from None
        name = record["shared_map"].decode()
        road_map = self._shared_map(name) if name else decode_map(record["own_map"].tobytes())
        return records.decode_scene(record, road_map)

    def is_shared(self, road_map: RoadMap) -> bool:
        return any(road_map is shared for shared in self._shared_maps.values())

    @functools.cached_property
    def _features(self) -> Any:
        connector = records.import_tfds().features.FeatureConnector
        with self._explaining_damage(path := self.path / "features.json"), root_logger_kept():
            return connector.from_json(json.loads(_read(path)))

    def _shared_map(self, name: str) -> RoadMap:
        if name not in self._shared_maps:
            with self._explaining_damage(path := records.map_path(self.path, name)):
                self._shared_maps[name] = decode_map(_read(path))
        return self._shared_maps[name]

    @contextlib.contextmanager
    def _explaining_damage(self, path: Path) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"{path}: access is denied. Let this account read it.") from None
        except (KeyError, OSError, ParseError, SafetensorError, TypeError, ValueError) as error:
            raise self._damaged(path, error) from None

    @staticmethod
    def _damaged(path: Path, error: Exception) -> InputError:
        cause = str(error).strip().partition("\n")[0]
        return InputError(f"{path}: the prepared data is damaged ({cause}). {_REMEDY}")


def _read(path: Path) -> bytes:
    return retries.patiently(path.read_bytes, path)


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
        return self.store.read_scenes(self.split, self._rows) if self.entries else iter(())

    @functools.cached_property
    def _rows(self) -> list[int]:
        return list(self.entries)

    @functools.cached_property
    def examples_per_scene(self) -> np.ndarray:
        return np.array([entry.examples for entry in self.entries.values()], np.int64)

    @property
    def num_examples(self) -> int:
        """The number of targets in all the scenes."""
        return int(self.examples_per_scene.sum())

    @property
    def fingerprint(self) -> str:
        """Changes with any track, target, tag or map, and with their order."""
        return records.digest(entry.content_digest for entry in self.entries.values())

    @property
    def targets_digests(self) -> list[str]:
        return [entry.targets_digest for entry in self.entries.values()]

    def matching(self, where: Where, may_be_empty: bool = False) -> Self:
        """Returns the scenes that meet every `TAG=PATTERN` condition, as in `Store.select`."""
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
