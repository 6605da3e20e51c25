"""The training loop. It waits for the device only at steps that log, tune or save."""

import contextlib
import dataclasses
from collections.abc import Iterator

from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.features.batch import Batch
from input_pipeline.progress import progress_bar
from mfjax.meta.protocol import seeded_few
from mfjax.metrics.summary import METRICS
from mfjax.serving.loading import trained_forecaster
from mfjax.serving.measuring import measure
from mfjax.training.checkpoints import Checkpoints
from mfjax.training.meter import Meter
from mfjax.training.metrics_log import MetricsLog
from mfjax.training.optimizer import make_schedule
from mfjax.training.preemption import StopRequests
from mfjax.training.profiler import Profiler
from mfjax.training.program import Program
from mfjax.training.run_folder import Run
from mfjax.training.scenes import TrainingScenes
from mfjax.training.step import TrainState

SELECTION_METRIC = "min_ade_5"  # What the nuScenes challenge ranks by.


@dataclasses.dataclass
class Loop:
    """`log` is None on every host but the leader."""

    folder: Run
    program: Program
    scenes: TrainingScenes
    checkpoints: Checkpoints
    log: MetricsLog | None
    stops: StopRequests

    def run(self, state: TrainState, steps: range, batches: Iterator[Batch]) -> int:
        """Returns the step at which it ended and saved: the last, unless it was asked to stop."""
        settings = self.folder.config.train
        batches = self.program.on_device(batches)
        meter, shown = Meter(settings.batch_size), {}
        traces = str(files.absolute(self.folder.path / "tensorboard"))
        profiler = Profiler(traces if settings.profile else None, steps.start, steps.stop)
        bar = progress_bar(
            None, "Training", steps.stop, initial=steps.start, unit="step", disable=not self.log
        )
        with bar, contextlib.closing(profiler):
            for step in range(steps.start + 1, steps.stop + 1):
                profiler.before_step(step, state)
                with meter.waiting_for_input():
                    batch = next(batches)
                is_forecasting = step > settings.pretrain_steps
                advance = self.program.advance if is_forecasting else self.program.pretrain
                state, metrics = advance(state, batch)
                meter.add(metrics)
                bar.update()

                is_last, stopping = step == steps.stop, self.stops.stop_at(step)
                logging = is_last or step % settings.log_every == 0
                tuning = is_last or (is_forecasting and step % settings.evaluate_every == 0)
                saving = is_last or stopping or step % settings.checkpoint_every == 0
                if logging or tuning or saving:
                    self._check_finite(state)
                if logging:
                    shown["loss"] = self._log_training(step, meter)
                if tuning and self.scenes.tuning:
                    with meter.paused():
                        shown[SELECTION_METRIC] = self._tune(step, state)
                if saving:
                    if self.log:
                        self.log.flush()
                    self.checkpoints.save(step, state)
                if stopping:
                    break
                bar.set_postfix(shown, refresh=False)
        return step

    def _log_training(self, step: int, meter: Meter) -> float:
        config, means = self.folder.config, meter.read()
        if self.log:
            steps = config.train.steps, config.train.pretrain_steps
            rate = make_schedule(config.optimizer, *steps)(step - 1)
            self.log.write(step, "train", {**means, "learning_rate": float(rate)})
        return means["loss"]

    def _tune(self, step: int, state: TrainState) -> float:
        forecaster = trained_forecaster(self.folder, self.program.on_host(state.variables))
        forecaster = forecaster.for_data(self.scenes.tuning.store.benchmark.window)
        if meta := self.folder.config.meta:
            is_domain = meta.support == "domain"
            support = seeded_few(self.scenes.training) if is_domain else None
            forecaster = forecaster.adapting(meta.steps, scenes=support)
        scores = measure(forecaster, self.scenes.tuning)
        if self.log:
            self.log.write(step, "tuning", {name: scores[name] for name in METRICS})
        self.checkpoints.offer(step, state.variables, scores[SELECTION_METRIC])
        return scores[SELECTION_METRIC]

    def _check_finite(self, state: TrainState) -> None:
        if step := int(state.diverged_at):
            raise InputError(
                f"{self.folder.path}: the loss or its gradient became NaN or infinite at step "
                f"{step}. No such state was saved. Train into a new folder with a lower "
                "optimizer.learning_rate or with optimizer.clip_norm, and check the data for "
                "impossible positions."
            )
