"""Every setting of a run, by concern. Each model's own settings are in the model's file.

Runs store their settings in full. A setting added later must default to what runs did before it.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from input_pipeline.aliases import with_aliases
from input_pipeline.augmentation import Augmentation
from input_pipeline.benchmark import BENCHMARKS, Window
from input_pipeline.errors import (
    InputError,
    require_non_negative,
    require_positive,
    require_share,
    unknown_name,
)
from input_pipeline.features.spec import (
    FeatureSpec,
    LaneSpec,
    NeighbourSpec,
    RasterSpec,
    ReachSpec,
    SceneSpec,
)
from mfjax.config import parsing
from mfjax.config.meta import MetaConfig
from mfjax.losses import LossConfig
from mfjax.metrics.summary import METRICS
from mfjax.models import ModelConfig, model_config_type

MAX_BATCH_SIZE = 2**17


@with_aliases
@dataclasses.dataclass(frozen=True, kw_only=True)
class FeaturesConfig:
    """The model's inputs. A group that is `null` is off, and is never computed.

    Attributes:
        history_s: How much past the model sees. This and the next two keys default to those of the
            data's benchmark. A window may have 1,000 steps.
        future_s: How far ahead it forecasts.
        rate_hz: Its steps per second. Data at another rate is interpolated linearly.
        align_heading: Whether +x is the target's heading, and not the world's +x. `features.reach`,
            `loss.drivable_area`, anchors and `pathfinder` need it, and so also refuse
            `data.rotate_deg`.
        routes: Whether the model gets up to 16 routes through the lane graph. They start on the
            lanes within 2.5 m that run within 60° of the target's heading, or else on the nearest
            such lane within 10 m, and never change lanes.
    """

    history_s: float | None = None
    future_s: float | None = None
    rate_hz: float | None = None
    align_heading: bool = True
    neighbours: NeighbourSpec | None = None
    raster: RasterSpec | None = None
    lanes: LaneSpec | None = None
    reach: ReachSpec | None = None
    routes: bool = False
    scene: SceneSpec | None = None

    @classmethod
    def of(cls, spec: FeatureSpec) -> Self:
        values = vars(spec) | dataclasses.asdict(spec.window)
        return cls(**{field.name: values[field.name] for field in dataclasses.fields(cls)})

    def resolved(self, default: Window) -> Self:
        """At another rate than the default's, its spans are cut to whole steps."""
        rate_hz = default.rate_hz if self.rate_hz is None else self.rate_hz
        require_positive(resolved := dataclasses.replace(self, rate_hz=rate_hz), "rate_hz")
        unset: dict[str, Any] = {
            name: math.floor(getattr(default, name) * rate_hz + 1e-6) / rate_hz
            for name in ("history_s", "future_s")
            if getattr(self, name) is None
        }
        return dataclasses.replace(resolved, **unset)

    @property
    def spec(self) -> FeatureSpec:
        if self.history_s is None or self.future_s is None or self.rate_hz is None:
            raise ValueError("Call `resolved` with the data set's window first.")
        return FeatureSpec(
            window=Window(history_s=self.history_s, future_s=self.future_s, rate_hz=self.rate_hz),
            align_heading=self.align_heading,
            neighbours=self.neighbours,
            raster=self.raster,
            lanes=self.lanes,
            reach=self.reach,
            routes=self.routes,
            scene=self.scene,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class DataConfig:
    """Which scenes to train on, and how their examples are augmented.

    Attributes:
        split: The split to train on. By default it is `train`, or else `mini_train`, `training` or
            `all`.
        where: `TAG=PATTERN` conditions that every scene must meet.
        holdout: The share of scenes kept for validation when there is no `train_val` split. It is
            rounded down, and the scenes do not depend on the seed.
        mirror: Whether to mirror half of the examples about the target's heading. That swaps the
            side of the road, so it suits data that has both.
        rotate_deg: Each example is turned at random by up to this, after the move to its frame.
        other_moments: The share of examples that are replaced by another moment of a target's track
            in the same scene. The agent must be seen in the frame before, and for a third of the
            horizon after.
        drop_map: The share of examples that are shown without their map.
        cut_history: The share in which every agent loses from one to all of its past steps.
        drop_lanes: The share whose scene graph has the road's edges in place of its lanes.
        drop_neighbours: The share in whose scene graph no agent sees another.
        sensor_noise: The share whose scene graph gets some of a poor tracker's faults: noise of up
            to 0.4 m, drift, leaps, rounding, gaps, a low rate, missing headings, and missing or
            mistaken classes. The future stays clean.
        rescale: The share whose scene graph, with its futures, is up to a quarter larger or
            smaller, and a fifth faster or slower. It needs `loss.all_agents`.
        mix: Other prepared folders, whose default splits are trained on too. The window, `split`,
            `where`, anchors and validation go by `--data` alone.
        weights: The shares of each batch that come from `--data` and from each folder of `mix`,
            whatever their sizes. By default they are equal.
        workers: The number of loader processes. By default there is one thread on a CPU, and up to
            16 processes beside an accelerator. Validation has as many again, unless it adapts.
        cache_dir: A folder on each host's own disk, to keep copies of the training data's shards.
    """

    split: str | None = None
    where: tuple[str, ...] = ()
    holdout: float = 0.1
    mirror: bool = False
    rotate_deg: float = 0.0
    other_moments: float = 0.0
    drop_map: float = 0.0
    cut_history: float = 0.0
    drop_lanes: float = 0.0
    drop_neighbours: float = 0.0
    sensor_noise: float = 0.0
    rescale: float = 0.0
    mix: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()
    workers: int | None = None
    cache_dir: str | None = None

    def __post_init__(self) -> None:
        require_share(self, "holdout", *vars(self.augmentation))
        require_non_negative(self, "rotate_deg")
        if self.weights and (len(self.weights) != 1 + len(self.mix) or min(self.weights) <= 0):
            raise InputError(
                f"weights must be {1 + len(self.mix)} numbers above 0: one for --data, and one for "
                "each folder of mix."
            )
        if self.workers is not None:
            require_non_negative(self, "workers")

    @property
    def augmentation(self) -> Augmentation:
        return Augmentation(**{name: getattr(self, name) for name in vars(Augmentation())})


@dataclasses.dataclass(frozen=True, kw_only=True)
class OptimizerConfig:
    """An optimiser with decoupled weight decay, on a schedule that stretches with `train.steps`.

    Attributes:
        kind: `muon` makes the updates of dense kernels that are 14 or more each way orthogonal, at
            the size of Adam's updates, and leaves the rest to Adam.
        learning_rate: The schedule's peak.
        schedule: How the learning rate changes over the run.
        floor: The schedule's lowest rate, as a share of the peak.
        warmup: The share of the steps over which `cosine` and `inverse_sqrt` rise.
        cycles: How many times `cyclic` rises and falls.
        stages: How many equal stages `step` has. Each multiplies the rate by `decay`.
        decay: The factor between two stages of `step`.
        beta1, beta2, epsilon: Adam's constants.
        weight_decay: The decoupled decay of the kernels.
        clip_norm: The greatest global norm of a gradient, or None for no limit.
    """

    kind: Literal["adam", "nadam", "muon"] = "adam"
    learning_rate: float = 1e-3
    schedule: Literal["cosine", "cyclic", "step", "inverse_sqrt", "constant"] = "cosine"
    floor: float = 0.0
    warmup: float = 0.05
    cycles: int = 1
    stages: int = 2
    decay: float = 0.1
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8
    weight_decay: float = 0.0
    clip_norm: float | None = None

    def __post_init__(self) -> None:
        require_positive(self, "learning_rate", "cycles", "stages", "decay", "epsilon")
        require_non_negative(self, "weight_decay")
        require_share(self, "floor", "warmup", "decay", "beta1", "beta2")
        if self.clip_norm is not None:
            require_positive(self, "clip_norm")


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """The training loop.

    Attributes:
        steps: The number of updates. Raising it extends a run, and stretches its schedule from
            there on.
        batch_size: The global batch, over all devices and all parts of `accumulate`. It may be up
            to 131,072.
        log_every, evaluate_every, checkpoint_every: Intervals in steps. Each also happens at the
            last step.
        validation_examples: The most examples to validate on, as a fixed random choice of whole
            scenes. By default all are used.
        best_metric: The validation metric whose lowest value picks the best checkpoint.
        init_from: A run, an export or a shipped model whose weights to start from. Arrays of
            another name or shape are listed, and start afresh. The run still takes its window from
            its own preset and data.
        pretrain: The share of the steps for a first stage, in a model that has one, such as
            `autoencoder-mlp`. A resumed run keeps the length that its first stage began with.
        accumulate: How many parts each batch is cut into, to fit in less memory. `batch_size` must
            be a multiple of this times the number of devices.
        dtype: What layers compute in while training. In a model of your own, Flax's dense,
            convolution and normalisation layers take it unless they have their own. Weights,
            positions, losses, metrics and evaluation stay float32.
        profile: Whether to trace five steps into the run's `tensorboard` folder, for XProf or
            Perfetto.
    """

    steps: int = 10_000
    batch_size: int = 64
    log_every: int = 50
    evaluate_every: int = 1000
    checkpoint_every: int = 500
    validation_examples: int | None = None
    best_metric: str = "min_ade_5"  # What the nuScenes challenge ranks by.
    init_from: str | None = None
    pretrain: float = 0.0
    accumulate: int = 1
    dtype: Literal["float32", "bfloat16"] = "float32"
    profile: bool = False

    def __post_init__(self) -> None:
        require_positive(
            self, "steps", "batch_size", "log_every", "evaluate_every", "checkpoint_every"
        )
        require_positive(self, "accumulate")
        require_share(self, "pretrain")
        if self.validation_examples is not None:
            require_positive(self, "validation_examples")
        if self.best_metric not in METRICS:
            raise unknown_name("best_metric", self.best_metric, METRICS)
        if self.batch_size > MAX_BATCH_SIZE:
            raise InputError(f"batch_size must be {MAX_BATCH_SIZE} at most, not {self.batch_size}.")

    @property
    def pretrain_steps(self) -> int:
        return int(self.pretrain * self.steps)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ShardingConfig:
    """How the devices share the work. It changes results only by rounding.

    Attributes:
        mode: `data` gives each device part of the batch and a copy of the state. `fsdp` splits the
            parameters and optimiser state too, except for arrays of under 1,024 numbers or with no
            axis that divides evenly. `pmap` is `data`, run by `jax.pmap` on one host.
        fsdp_size: Into how many parts the state is split. By default it is as many as one TPU slice
            allows. Further devices and slices hold copies.
        model_size: With `fsdp`: how many devices share the work of each wide layer.
    """

    mode: Literal["data", "fsdp", "pmap"] = "data"
    fsdp_size: int | None = None
    model_size: int = 1

    def __post_init__(self) -> None:
        require_positive(self, "model_size")
        if self.fsdp_size is not None:
            require_positive(self, "fsdp_size")
        if self.mode != "fsdp" and (self.fsdp_size or self.model_size > 1):
            name = "fsdp_size" if self.fsdp_size else "model_size"
            raise InputError(f"{name} has no effect in this mode. Set sharding.mode=fsdp.")

    def group_size(self, devices: int) -> int:
        """Returns into how many parts `fsdp` splits the state, on a slice of that many devices."""
        if self.mode != "fsdp":
            return 1
        return self.fsdp_size or max(devices // self.model_size, 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """Every setting of a training run. `mfjax.load_config` makes one from a preset.

    Attributes:
        model: The model's own settings, which depend on `model.name`.
        size: `small` applies the preset's `small` section, which a laptop can train.
        variant: One of the preset's `variants`, such as another row of its paper's tables.
        benchmark: The benchmark of the preset's paper. `plan` assumes its time window when it is
            given no data.
        seed: Fixes the initial weights, the order of the data, augmentation and dropout.
        meta: If it is set, the run meta-trains.
    """

    model: ModelConfig
    size: Literal["paper", "small"] = "paper"
    variant: str | None = None
    benchmark: str = "nuscenes"
    seed: int = 0
    features: FeaturesConfig = FeaturesConfig()
    loss: LossConfig = LossConfig()
    optimizer: OptimizerConfig = OptimizerConfig()
    train: TrainConfig = TrainConfig()
    data: DataConfig = DataConfig()
    sharding: ShardingConfig = ShardingConfig()
    meta: MetaConfig | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must be from 0 to {2**32 - 1}, not {self.seed}.")
        if self.benchmark not in BENCHMARKS:
            raise unknown_name("benchmark", self.benchmark, BENCHMARKS)
        self.model.choice  # noqa: B018 - Making it checks it.

    @property
    def training_spec(self) -> FeatureSpec:
        """The model's features, and the labels that its losses need."""
        return dataclasses.replace(self.features.spec, labels=self.loss.labels)

    def feature_spec(self, window: Window | None = None) -> FeatureSpec:
        """Returns `training_spec` for data of that window, by default the benchmark's."""
        features = self.features.resolved(window or BENCHMARKS[self.benchmark].window)
        return dataclasses.replace(features.spec, labels=self.loss.labels)

    @classmethod
    def from_dict(cls, tree: Mapping[str, Any]) -> Self:
        """Returns the config that `to_dict` gave. An unknown key is an error."""
        model = tree.get("model")
        if not isinstance(model, Mapping) or "name" not in model:
            raise InputError("model.name is not set. Name the model to train, such as stse.")
        return parsing.build(cls, tree, model=model_config_type(model["name"]))

    def to_dict(self) -> dict[str, Any]:
        """Returns the settings by the keys under which runs store them."""
        return parsing.to_dict(self)
