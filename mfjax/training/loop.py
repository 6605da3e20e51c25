"""The training loop."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path

import jax
import loky

from input_pipeline import loader
from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch
from input_pipeline.files import StrPath, as_path
from input_pipeline.progress import progress_bar
from input_pipeline.store.reader import Store
from mfjax.config.presets import Overrides, load_config
from mfjax.config.schema import Config
from mfjax.metrics.summary import METRICS, summarise
from mfjax.serving.loading import check_rate, trained_forecaster
from mfjax.training import devices
from mfjax.training.checkpoints import Checkpoints, latest_step
from mfjax.training.meter import Meter
from mfjax.training.metrics_log import MetricsLog
from mfjax.training.optimizer import make_schedule
from mfjax.training.run_folder import Run
from mfjax.training.scenes import TrainingScenes
from mfjax.training.step import Learner, TrainState
from mfjax.training.warm_start import warm_start

logger = logging.getLogger(__name__)

SELECTION_METRIC = "min_ade_5"  # What the nuScenes challenge ranks by.
_MAX_AUTOMATIC_WORKERS = 16


def train(
    preset: StrPath | Config, *, data: StrPath, out: StrPath, overrides: Overrides = ()
) -> Path:
    """Trains a model on all visible devices, or resumes the run in `out`. Returns `out`.

    Args:
        preset: A preset's name, a YAML file, or a config.
        data: A folder written by `prepare`.
        overrides: `key=value` strings, or a mapping of dotted keys to values.
    """
    config, store = load_config(preset, overrides), Store(data)
    config = dataclasses.replace(config, features=config.features.resolved(store.benchmark.window))
    check_rate(config.features.spec.window, store, "features.rate_hz")
    scenes = TrainingScenes.select(store, config.data)
    run = Run(as_path(out), config, scenes.describe())
    trainer = _Trainer(run, scenes)
    with run.claim():
        trainer.train()
    return run.path


class _Trainer:
    def __init__(self, run: Run, scenes: TrainingScenes):
        """Checks all that can be checked before anything is written."""
        self.run, self.config, self.scenes = run, run.config, scenes
        config = run.config
        devices.use_compilation_cache()
        self.mesh = devices.make_mesh()
        if config.train.batch_size % self.mesh.size:
            raise InputError(
                f"train.batch_size is {config.train.batch_size}, which {self.mesh.size} devices "
                f"cannot share evenly. Choose a multiple of {self.mesh.size}."
            )
        is_warm_start = config.train.init_from and not latest_step(run.path)
        self.donor = Run.open(str(config.train.init_from)) if is_warm_start else None
        self.learner = Learner(config)
        self.batches = loader.TrainingBatches(
            scenes.training,
            config.features.spec,
            batch_size=config.train.batch_size,
            seed=config.seed,
            mirror=config.data.mirror,
        )
        self.sample = self.batches(0).inputs
        self.initialise = jax.jit(
            self.learner.initial_state, out_shardings=devices.replicated(self.mesh)
        )
        self.shapes = self.initialise.eval_shape(self.sample)

    def train(self) -> None:
        settings, path = self.config.train, self.run.path
        start = latest_step(path)
        if start >= settings.steps:
            logger.info("%s is already trained to step %d.", path, start)
            return
        self.run.write()
        with (
            Checkpoints(path) as checkpoints,
            contextlib.closing(MetricsLog(path, start)) as log,
            loader.prefetch(self.batches, range(start, settings.steps), self._workers()) as batches,
        ):
            self._announce(start)
            state = checkpoints.restore(start, self.shapes) if start else self._fresh_state()
            self._loop(state, start, batches, checkpoints, log)

    def _fresh_state(self) -> TrainState:
        state, trained_on = self.initialise(self.sample), set(self.scenes.training.targets_digests)
        if self.donor:
            state = state._replace(variables=warm_start(state.variables, self.donor))
            trained_on |= self.donor.trained_on()
        self.run.write_trained_on(trained_on)
        return state

    def _loop(
        self,
        state: TrainState,
        start: int,
        batches: Iterator[Batch],
        checkpoints: Checkpoints,
        log: MetricsLog,
    ) -> None:
        settings = self.config.train
        everywhere, by_example = devices.replicated(self.mesh), devices.split_by_example(self.mesh)
        advance = jax.jit(
            self.learner.step,
            in_shardings=(everywhere, by_example),
            out_shardings=everywhere,
            donate_argnums=0,
        )
        schedule = make_schedule(self.config.optimizer, settings.steps)
        meter, shown = Meter(settings.batch_size), {}
        with progress_bar(None, "Training", settings.steps, initial=start, unit="step") as bar:
            for step in range(start + 1, settings.steps + 1):
                with meter.waiting_for_input():
                    batch = next(batches)
                state, metrics = advance(state, batch)
                meter.add(metrics)
                bar.update()

                logging_now, tuning_now, saving_now = (
                    step % every == 0 or step == settings.steps
                    for every in (
                        settings.log_every,
                        settings.evaluate_every,
                        settings.checkpoint_every,
                    )
                )
                if logging_now or tuning_now or saving_now:
                    self._check_finite(state)
                if logging_now:
                    means = meter.read()
                    log.write(step, "train", {**means, "learning_rate": float(schedule(step - 1))})
                    shown["loss"] = f"{means['loss']:.3f}"
                if tuning_now and self.scenes.tuning:
                    with meter.paused():
                        scores = self._tune(state)
                    log.write(step, "tuning", scores)
                    checkpoints.offer(step, state.variables, scores[SELECTION_METRIC])
                    shown[SELECTION_METRIC] = f"{scores[SELECTION_METRIC]:.3f}"
                if saving_now:
                    checkpoints.save(step, state)
                bar.set_postfix(shown, refresh=False)

    def _tune(self, state: TrainState) -> dict[str, float]:
        forecaster = trained_forecaster(self.run, state.variables)
        scores = summarise(forecaster.forecast_scenes(self.scenes.tuning))
        return {name: value for name in METRICS if (value := scores[name]) is not None}

    def _check_finite(self, state: TrainState) -> None:
        if step := int(state.diverged_at):
            raise InputError(
                f"{self.run.path}: the loss or its gradient became NaN or infinite at step {step}. "
                "No such state was saved. Train into a new folder with a lower "
                "optimizer.learning_rate or with optimizer.clip_norm, and check the data for "
                "impossible positions."
            )

    def _workers(self) -> int:
        if self.config.data.workers is not None:
            return self.config.data.workers
        if jax.default_backend() == "cpu":
            return 0  # One thread keeps up with a CPU, and starts at once.
        return min(loky.cpu_count() - 1, _MAX_AUTOMATIC_WORKERS)

    def _announce(self, start: int) -> None:
        training, tuning = self.scenes.training, self.scenes.tuning
        parameters = sum(array.size for array in jax.tree.leaves(self.shapes.variables["params"]))
        logger.info(
            f"{f'Resuming from step {start}' if start else 'Training'}: {parameters:,} parameters, "
            f"{self.mesh.size} {jax.default_backend()} device(s), {training.num_examples:,} "
            f"examples in {len(training):,} scenes of {training.split}."
        )
        if tuning:
            held_out = " held out" if tuning.split == training.split else ""
            logger.info(f"Tuning on {len(tuning):,} scenes{held_out} of {tuning.split}.")
        else:
            logger.info("No scenes are held out for tuning, so the last checkpoint is the model.")
