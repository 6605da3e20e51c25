"""A run folder, which describes itself.

- `run.json` has the format version, every setting, library versions and the data's fingerprint.
- `checkpoints/STEP/` are the last two training states, in Orbax's format.
- `best/STEP/` has the weights that validated best.
- `trained_on.txt` has a digest of each scene that shaped the weights.
- `metrics.jsonl` has a JSON object for each log step, whose `phase` is `train`, and for each
  validation, whose `phase` is `tuning`. `tensorboard/` has the same.

Training lines hold the means of the loss terms, and these rates:

- `examples_per_s` is over all devices, without the time of validation.
- `input_wait_share` is the share of the time in which the device was idle for want of a batch.
- `model_flops_per_s` counts products and convolutions, without those that `remat` repeats.
- `model_flop_utilisation` is that over the devices' bfloat16 peak, on TPU v4 to v6e, A100 and H100
  SXM.
"""

import contextlib
import dataclasses
import importlib.metadata
import platform
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from input_pipeline import files
from input_pipeline.aliases import FORMER_LIBRARIES
from input_pipeline.errors import InputError
from input_pipeline.example_stream import FIRST_ORDER
from mfjax.config.parsing import flatten
from mfjax.config.presets import load_config
from mfjax.config.schema import Config
from mfjax.runs import export_folder

FORMAT_VERSION = 1
MANIFEST = "run.json"
TARGET_FRAME = "x_ahead_y_left"
_TRAINED_ON, _LOCK = export_folder.TRAINED_ON, ".lock"
_LIBRARIES = ("mfjax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")
_WEIGHTS = "model.backbone.weights"
_MAY_CHANGE = (
    "variant",
    "benchmark",
    "data.mix",  # The folders may move. The data's fingerprint covers what they hold.
    "train.steps",
    "train.pretrain",
    "train.log_every",
    "train.evaluate_every",
    "train.checkpoint_every",
    "train.accumulate",
    "train.profile",
    "data.workers",
    "data.cache_dir",
    "sharding.mode",
    "sharding.fsdp_size",
    "sharding.model_size",
    "model.backbone.remat",
)


def is_export(folder: Path) -> bool:
    return not (folder / MANIFEST).is_file() and export_folder.is_export(folder)


@dataclasses.dataclass(frozen=True)
class Run:
    """A run folder, or an export of one, which can only be read.

    Attributes:
        data: What the run trains and validates on: splits, counts, a fingerprint, and the
            version of the order of its examples.
    """

    path: Path
    config: Config
    data: Mapping[str, Any]

    @classmethod
    def open(cls, path: files.StrPath) -> Self:
        path = files.as_path(path)
        if is_export(path):
            file, manifest = path / export_folder.MANIFEST, export_folder.read_manifest(path)
        elif (file := path / MANIFEST).is_file():
            manifest = files.read_manifest(file, FORMAT_VERSION)
        else:
            raise InputError(
                f"{path}: this is not a run or an export. Name a folder that `mfjax train` or "
                "`mfjax export` wrote."
            )
        try:
            if manifest["target_frame"] != TARGET_FRAME:
                raise InputError("the model was trained in another frame convention.")
            return cls(path, Config.from_dict(manifest["config"]), manifest["data"])
        except (InputError, KeyError) as error:
            cause = error if isinstance(error, InputError) else f"it lacks {error}."
            raise InputError(f"{file}: {cause} Restore it, or upgrade mfjax.") from None

    def as_started(self) -> Self:
        """Returns this run with what its first start settled for good, if it has had one."""
        if not ((self.path / MANIFEST).is_file() and self._has_results()):
            return self
        stored = Run.open(self.path)
        started, steps = stored.config, self.config.train.steps
        settled: dict[str, Any] = {}
        # Presets once had no ImageNet weights, and a run that began without them goes on so.
        weights = [flatten(config.to_dict()).get(_WEIGHTS) for config in (started, self.config)]
        if weights == [None, "imagenet"]:
            settled[_WEIGHTS] = None
        # More steps must not send a run back into its first stage.
        if 0 < started.train.pretrain_steps < steps:
            settled["train.pretrain"] = (started.train.pretrain_steps + 0.5) / steps
        data = {**self.data, "order": stored.data.get("order", FIRST_ORDER)}
        return dataclasses.replace(self, config=load_config(self.config, settled), data=data)

    def trained_on(self) -> frozenset[str]:
        path = self.path / _TRAINED_ON
        return frozenset(path.read_text().split() if path.exists() else ())

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Locks the folder, which must be new, empty, or this same run's."""
        if not (self.path / MANIFEST).exists() and not self._is_unused():
            raise InputError(
                f"{self.path}: it exists and is not a run. Choose a new or empty folder."
            )
        if not files.is_cloud(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        busy = (
            f"{self.path}: another process is training this run. Stop it, or choose another folder."
        )
        with files.locked(self.path / _LOCK, busy):
            if (self.path / MANIFEST).exists() and self._has_results():
                self._check_same_as(Run.open(self.path))
            yield

    def describe(self) -> dict[str, Any]:
        versions = dict.fromkeys(FORMER_LIBRARIES) | {
            name: importlib.metadata.version(name) for name in _LIBRARIES
        }
        return {
            "target_frame": TARGET_FRAME,
            "config": self.config.to_dict(),
            "data": self.data,
            "versions": {"python": platform.python_version(), **versions},
        }

    def write(self) -> None:
        manifest = {"format_version": FORMAT_VERSION, **self.describe()}
        files.write_json(self.path / MANIFEST, manifest)

    def write_trained_on(self, digests: Iterable[str]) -> None:
        with files.replacing(self.path / _TRAINED_ON) as file:
            file.writelines(f"{digest}\n" for digest in sorted(digests))

    def _is_unused(self) -> bool:
        """Whether the folder holds no more than a run killed in its first moments leaves."""
        if not self.path.is_dir():
            return not self.path.exists()
        return all(path.name.startswith((_LOCK, f".{MANIFEST}.")) for path in self.path.iterdir())

    def _has_results(self) -> bool:
        """A start that failed before it logged or saved anything leaves nothing to protect."""
        is_logged = any(files.size_bytes(path) for path in self.path.glob("metrics.jsonl"))
        return is_logged or any(
            any(self.path.glob(f"{name}/*")) for name in ("checkpoints", "best")
        )

    def _check_same_as(self, stored: "Run") -> None:
        before, now = (flatten(dataclasses.asdict(run.config)) for run in (stored, self))
        changes = [
            f"{key} was {before.get(key)} and is {now.get(key)}"
            for key in before | now
            if before.get(key) != now.get(key) and key not in _MAY_CHANGE
        ]
        if not changes and stored.data["fingerprint"] != self.data["fingerprint"]:
            changes = [f"it was trained on other data, from {stored.data['path']}"]
        if changes:
            more = f"; and {len(changes) - 3} more" if len(changes) > 3 else ""
            raise InputError(
                f"{self.path}: it holds a different run ({'; '.join(changes[:3])}{more}). Choose "
                "another folder, or give the same settings and data to resume it."
            )
