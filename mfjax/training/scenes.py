"""Which scenes a run trains on, and which it is tuned on."""

import dataclasses
from typing import Any, Self

from input_pipeline.errors import InputError
from input_pipeline.store.reader import Selection, Store
from input_pipeline.store.records import digest
from mfjax.config.schema import DataConfig

_TUNING_SPLIT = "train_val"
# Not the run's seed: runs that are compared with each other must be tuned on the same scenes.
_HOLDOUT_SEED = 0


@dataclasses.dataclass(frozen=True)
class TrainingScenes:
    training: Selection
    tuning: Selection  # Empty when there are too few scenes to hold any out.
    mixed_in: tuple[Selection, ...] = ()

    @classmethod
    def select(cls, store: Store, config: DataConfig) -> Self:
        """A folder that is mixed in gives the scenes that a run on it alone would train on."""
        plain = DataConfig(holdout=config.holdout)
        own, mixed_in = cls._of(store, config), []
        for path in config.mix:
            mixed_in.append(scenes := cls._of(Store(path), plain).training)
            if set(scenes.targets_digests) & set(own.tuning.targets_digests):
                raise InputError(
                    f"{path}: it holds scenes that this run is tuned on. Leave it out of data.mix, "
                    "or set data.holdout=0."
                )
        return dataclasses.replace(own, mixed_in=tuple(mixed_in))

    @property
    def sources(self) -> tuple[Selection, ...]:
        return self.training, *self.mixed_in

    @classmethod
    def _of(cls, store: Store, config: DataConfig) -> Self:
        is_mini = "train" not in store.splits and "mini_train" in store.splits
        is_unsplit = store.splits == ("all",)
        split = config.split or ("mini_train" if is_mini else "all" if is_unsplit else "train")
        scenes = store.select(split, config.where)
        if split == "train" and _TUNING_SPLIT in store.splits:
            tuning = store.select(_TUNING_SPLIT).matching(config.where, may_be_empty=True)
            if tuning:
                return cls(scenes, tuning)
        return cls(*scenes.hold_out(config.holdout, _HOLDOUT_SEED))

    def describe(self) -> dict[str, Any]:
        parts = {"training": self.training, "tuning": self.tuning}
        parts |= {f"mix_{number}": part for number, part in enumerate(self.mixed_in, 1)}
        return {
            "path": str(self.training.store.path.resolve()),
            "benchmark": self.training.store.benchmark.name,
            "map_layers": list(self.training.store.map_layers),
            "fingerprint": digest(part.fingerprint for part in parts.values()),
            **{
                name: {"split": part.split, "scenes": len(part), "examples": part.num_examples}
                for name, part in parts.items()
            },
        }
