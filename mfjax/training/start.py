"""`train`: checks everything that it can, claims the run folder, and starts or resumes the loop."""

import contextlib
import dataclasses
import functools
import logging
import math
from pathlib import Path

import jax
import loky

from input_pipeline import files, loader
from input_pipeline.files import StrPath
from input_pipeline.process_state import root_logger_kept
from input_pipeline.store.reader import Selection, Store
from input_pipeline.store.shard_cache import checked_cache_dir
from input_pipeline.tasks import TrainingTasks
from mfjax.config.presets import Overrides, as_dotted, load_config
from mfjax.config.schema import Config
from mfjax.parallel import hosts
from mfjax.parallel.step import TrainState
from mfjax.runs import licence
from mfjax.runs.catalogue import folder_of
from mfjax.runs.checkpoints import Checkpoints, latest_step
from mfjax.runs.run_folder import Run
from mfjax.training.allocator import keeping_freed_memory
from mfjax.training.base_run import on_base
from mfjax.training.compatibility import check_data, check_tasks, warn_of_untrained_probabilities
from mfjax.training.compiled_step import CompiledStep
from mfjax.training.initialisation import Arrays, starting_arrays, with_arrays
from mfjax.training.loop import Loop
from mfjax.training.metrics_log import MetricsLog
from mfjax.training.preemption import StopRequests
from mfjax.training.scenes import TrainingScenes
from mfjax.training.validation import Validation

logger = logging.getLogger(__name__)


@root_logger_kept()
def train(
    preset: StrPath | Config,
    *,
    data: StrPath,
    out: StrPath,
    overrides: Overrides = (),
    distributed: bool = False,
) -> Path:
    """Trains a model on all visible devices, or resumes the run in `out`. Returns `out`.

    On SIGTERM it saves, and raises `SystemExit(143)`.

    On a CPU with glibc, the allocator keeps freed memory while training lasts, unless the
    environment tunes it. Signal handlers and the allocator's defaults are restored afterwards.

    Args:
        preset: A preset's name, a YAML file, or a config.
        data: A folder written by `prepare`.
        overrides: `key=value` strings, or a mapping of dotted keys to values.
        distributed: Whether to find the job's other hosts through Slurm, Cloud TPU or GKE.
    """
    overrides = as_dotted(overrides)
    config = load_config(preset, overrides)
    hosts.join(distributed)
    with contextlib.ExitStack() as stack:
        with hosts.together():
            store = Store(data)
            if config.model.added_to_base:
                config = load_config(on_base(config, files.as_path(out)), overrides)
            features = config.features.resolved(store.benchmark.window)
            config = dataclasses.replace(config, features=features)
            if config.data.cache_dir is not None:
                checked_cache_dir(config.data.cache_dir)
            scenes = TrainingScenes.select(store, config.data)
            for source in scenes.sources:
                check_data(config, source.store.map_layers, source.store.path)
            check_tasks(config, len(scenes.training), store.path)
            warn_of_untrained_probabilities(config)
            run = Run(files.as_path(out), config, scenes.describe()).as_started()
            compiled = CompiledStep(run.config, jax.devices())
            source_run, arrays = None, {}
            if not latest_step(run.path):
                config.model.check_features(config.features.spec)
                source_name = config.train.init_from
                source_run = Run.open(folder_of(source_name)) if source_name else None
                shapes = compiled.state_shapes.variables
                arrays = starting_arrays(run.config, scenes.training, shapes, source_run)
            if hosts.is_leader():
                stack.enter_context(run.claim())
        checkpoints = Checkpoints(run.path, compiled.state_shapes)
        if checkpoints.step >= config.train.steps:
            _note(f"{run.path} is already trained to step {checkpoints.step}.")
        else:
            _train(run, scenes, compiled, checkpoints, source_run, arrays)
    return run.path


def _train(
    run: Run,
    scenes: TrainingScenes,
    compiled: CompiledStep,
    checkpoints: Checkpoints,
    source_run: Run | None,
    arrays: Arrays,
) -> None:
    config, stops = run.config, StopRequests()
    steps = range(checkpoints.step, config.train.steps)
    source = functools.partial(TrainingTasks, tasks=config.meta.tasks) if config.meta else None
    batches = (source or loader.TrainingBatches)(
        scenes.training,
        config.training_spec,
        config.train.batch_size,
        config.seed,
        config.data.mirror,
        compiled.own_rows,
        math.radians(config.data.rotate_deg),
        scenes.mixed_in,
        config.data.weights,
        config.data.augmentation,
        order=run.data["order"],
        cache_dir=config.data.cache_dir,
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(stops.listening())
        if jax.default_backend() == "cpu":
            stack.enter_context(keeping_freed_memory())
        log = None
        with hosts.together():
            if hosts.is_leader():
                run.write()
                log = stack.enter_context(contextlib.closing(MetricsLog(run.path, steps.start)))
                if not steps.start:
                    inherited = source_run.trained_on() if source_run else ()
                    own = (source.targets_digests for source in scenes.sources)
                    run.write_trained_on(set(inherited).union(*own))
                    if source_run:
                        licence.carry(source_run.path, run.path)
        validation = Validation(run, scenes, workers := _workers(config))
        stack.enter_context(contextlib.closing(validation))
        _announce(scenes, validation.scenes, compiled, steps.start)
        stream = stack.enter_context(loader.prefetch(batches, steps, workers))
        state = _starting_state(compiled, checkpoints, arrays)
        stack.enter_context(checkpoints.writing())
        reached = Loop(run, compiled, validation, checkpoints, log, stops).run(state, steps, stream)
    if reached < steps.stop:
        _note(f"Stopped and saved at step {reached}. Run the same command to resume.")
        stops.exit()


def _starting_state(compiled: CompiledStep, checkpoints: Checkpoints, arrays: Arrays) -> TrainState:
    if checkpoints.resumable:
        return checkpoints.resumable
    state = compiled.initial_state()
    return state._replace(variables=with_arrays(state.variables, arrays))


def _workers(config: Config) -> int:
    if config.data.workers is not None:
        return config.data.workers
    if jax.default_backend() == "cpu":
        return 0  # One thread keeps up with a CPU, and starts at once.
    return min(loky.cpu_count() - 1, loader.MAX_AUTOMATIC_WORKERS)


def _announce(
    scenes: TrainingScenes, validation: Selection, compiled: CompiledStep, start: int
) -> None:
    training = scenes.training
    across = f" on {jax.process_count()} hosts" if jax.process_count() > 1 else ""
    _note(
        f"{f'Resuming from step {start}' if start else 'Training'}: {compiled.num_parameters:,} "
        f"parameters, {compiled.mesh.size} {jax.default_backend()} device(s){across}, "
        f"{training.num_examples:,} examples in {len(training):,} scenes of {training.split}."
    )
    for source in scenes.mixed_in:
        _note(f"Mixed with {source.num_examples:,} examples of {source.store.path}.")
    if validation:
        held_out = " held out" if validation.split == training.split else ""
        _note(f"Validating on {len(validation):,} scenes{held_out} of {validation.split}.")
    else:
        _note("No scenes are held out for validation, so the last checkpoint is the model.")


def _note(message: str) -> None:
    if hosts.is_leader():
        logger.info(message)
