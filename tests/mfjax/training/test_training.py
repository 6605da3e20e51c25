import json
import shutil

import jax
import numpy as np
import optax
import pytest

import mfjax
from input_pipeline import loader
from input_pipeline.errors import InputError
from mfjax.config.schema import DataConfig
from mfjax.evaluation.measuring import measure
from mfjax.metrics.summary import METRICS
from mfjax.runs import checkpoints
from mfjax.training.compatibility import warn_of_untrained_probabilities
from mfjax.training.scenes import TrainingScenes
from tests.helpers import assert_identical, write_agentformer
from tests.models import awkward_batch, learner_for
from tests.runs import assert_same_weights, logged, snapshot, train


def test_a_run_describes_itself(tiny_run, simulated):
    manifest = json.loads((tiny_run / "run.json").read_text())
    assert manifest["versions"]["jax"] == jax.__version__
    assert manifest["config"]["features"]["future_s"] == 6
    assert manifest["data"]["tuning"]["split"] == "train_val"
    assert manifest["data"]["training"]["examples"] == simulated.select("train").num_examples
    assert [step for step, _ in logged(tiny_run, "train", "input_wait_share")] == [
        2,
        4,
        6,
        8,
        10,
        12,
    ]
    (events,) = (tiny_run / "tensorboard").iterdir()
    assert events.read_bytes().count(b"tuning/min_ade_5") == 3


def test_the_model_of_a_run_is_its_best_checkpoint(simulated, tmp_path, monkeypatch):
    scores = iter([3.0, 1.0, 2.0])
    monkeypatch.setattr(
        "mfjax.training.validation.measure",
        lambda *args: measure(*args) | {"min_ade_5": next(scores)},
    )
    run = train(simulated, tmp_path)
    first, second, third = (error for _, error in logged(run, "tuning", "min_fde_1"))
    found = mfjax.evaluate(run, data=simulated.path, split="train_val")["min_fde_1"]
    assert found == second
    assert found not in (first, third)


@pytest.mark.parametrize("stop_at", [2, 10])
def test_an_interrupted_run_resumes_exactly(tiny_run, simulated, tmp_path, monkeypatch, stop_at):
    build = loader.TrainingBatches.__call__

    def failing(self, step):
        if step == stop_at:
            raise OSError("the disk went away")
        return build(self, step)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk"):
        patch.setattr(loader.TrainingBatches, "__call__", failing)
        train(simulated, tmp_path / "run")
    assert checkpoints.latest_step(tmp_path / "run") == stop_at // 4 * 4
    assert_same_weights(train(simulated, tmp_path / "run"), tiny_run, tmp_path)
    assert logged(tmp_path / "run", "train", "loss") == logged(tiny_run, "train", "loss")


def test_a_finished_run_is_left_alone_and_can_be_extended(tiny_run, simulated, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    before = snapshot(run)
    train(simulated, run)
    assert snapshot(run) == before
    train(simulated, run, "train.steps=14")
    assert logged(run, "train", "loss")[:-1] == logged(tiny_run, "train", "loss")
    assert checkpoints.latest_step(run) == 14


def test_no_other_run_or_folder_is_overwritten(tiny_run, simulated, tmp_path):
    other = mfjax.prepare("simulated", out=tmp_path / "other", scenes=12, seed=1, workers=1)
    before = snapshot(tiny_run), snapshot(other.path)
    for store, out, overrides, message in [
        (simulated, tiny_run, ["model.modes=6"], r"model\.modes was 10 and is 6"),
        (simulated, tiny_run, ["seed=1"], "seed was 0 and is 1"),
        (other, tiny_run, [], "trained on other data"),
        (simulated, other.path, [], "exists and is not a run"),
    ]:
        with pytest.raises(InputError, match=message):
            train(store, out, *overrides)
    with pytest.raises(InputError, match="is not prepared data"):
        mfjax.prepare("simulated", out=tiny_run, overwrite=True)
    assert (snapshot(tiny_run), snapshot(other.path)) == before


def test_a_start_that_failed_does_not_hold_the_folder(tiny_run, simulated, tmp_path):
    source_run = shutil.copytree(
        tiny_run, tmp_path / "source_run", ignore=shutil.ignore_patterns("[0-9]*")
    )
    with pytest.raises(InputError, match="no checkpoint yet"):
        train(simulated, tmp_path / "run", f"train.init_from={source_run}")
    assert logged(train(simulated, tmp_path / "run"), "train", "loss") == logged(
        tiny_run, "train", "loss"
    )


def test_a_loss_that_turns_nan_stops_the_run_and_is_not_saved(simulated, tmp_path):
    with pytest.raises(InputError, match=r"NaN or infinite at step 2\..*learning_rate"):
        train(simulated, tmp_path, "optimizer.learning_rate=1e30", "optimizer.schedule=constant")
    with pytest.raises(InputError, match="no checkpoint yet"):
        mfjax.load(tmp_path)


def test_validation_scenes_are_neither_trained_on_nor_of_val(simulated, tmp_path):
    def ids(store, **options):
        scenes = TrainingScenes.select(store, DataConfig(**options))
        return [[scene.id[-2:] for scene in part] for part in (scenes.training, scenes.validation)]

    assert ids(simulated, where=("layout=crossroads",)) == [["02", "06"], ["10"]]
    training, validation = ids(simulated, where=("layout=curve",), holdout=0.4)
    assert (len(validation), sorted(training + validation)) == (1, ["00", "04", "08"])
    few = mfjax.prepare("agentformer", write_agentformer(tmp_path), out=tmp_path / "d", workers=1)
    assert ids(few) == [["00"], []]


def test_a_warm_start_takes_what_fits(tiny_run, simulated, tmp_path, caplog):
    overrides = ["model.decoder.degree=3", "optimizer.learning_rate=1e-20", "train.steps=1"]
    run = train(simulated, tmp_path, f"train.init_from={tiny_run}", "data.split=val", *overrides)
    new, old = (checkpoints.best_variables(path)["params"] for path in (run, tiny_run))
    assert_identical(new["attention"], old["attention"])
    assert (
        "afresh: params/decoder/coefficients/bias, params/decoder/coefficients/kernel\n"
        in caplog.text
    )
    assert len(mfjax.load(run).trained_on) == 11


def test_modes_whose_probabilities_no_loss_trains_are_warned_of(caplog):
    for settings in ([], ["variant=five-modes"], ["model.modes=5"]):
        assert not caplog.text
        warn_of_untrained_probabilities(mfjax.load_config("st-transformer", settings))
    assert "Set loss.classification=1" in caplog.text


def test_evaluating_on_training_scenes_warns(tiny_run, simulated, caplog):
    mfjax.evaluate(tiny_run, data=simulated.path, split="val")
    assert "trained on" not in caplog.text
    mfjax.evaluate(tiny_run, data=simulated.path, split="train", where="layout=curve")
    assert "trained on 3 of these 3 scenes" in caplog.text


def test_the_best_checkpoint_goes_by_the_metric_that_is_set(simulated, tmp_path, monkeypatch):
    scores = iter([(1, 9), (2, 3), (3, 5)])

    def measure(*_):
        return dict.fromkeys(METRICS) | dict(zip(("min_ade_5", "nll"), next(scores), strict=True))

    monkeypatch.setattr("mfjax.training.validation.measure", measure)
    run = train(simulated, tmp_path, "train.best_metric=nll")
    assert [path.name for path in (run / "best").iterdir()] == ["8"]
    with pytest.raises(InputError, match="Did you mean 'min_fde_1'"):
        train(simulated, tmp_path / "other", "train.best_metric=minfde_1")


@pytest.mark.parametrize("kind", ["adam", "muon"])
def test_the_second_stage_moves_its_weights_as_a_first_step_does(kind):
    settings = "size=small train.steps=2000 train.pretrain=0.5 optimizer.schedule=constant"
    learner = learner_for("autoencoder-mlp", *settings.split(), f"optimizer.kind={kind}")
    state = jax.jit(learner.initial_state)()
    counted = jax.tree.map(lambda x: x + 1000 * (x.dtype == np.int32), state.optimizer)
    state = state._replace(step=state.step + 1000, optimizer=counted)
    after, _ = jax.jit(learner.step)(state, awkward_batch(learner.config.training_spec))
    old, new = (each.variables["params"]["velocity"]["bias"] for each in (state, after))
    # Adam's first step is the learning rate times the gradient's sign.
    assert abs(new - old).max() == pytest.approx(learner.config.optimizer.learning_rate, rel=1e-3)
    counts = optax.tree.get_all_with_path(after.optimizer, "count")
    assert [int(count) for _, count in counts][-2:] == [1, 1001]  # The last is the schedule's.
