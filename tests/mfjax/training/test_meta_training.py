import json
import shutil

import flax.linen as nn
import jax
import numpy as np
import pytest

import mfjax
from input_pipeline.example_stream import FIRST_ORDER
from input_pipeline.simulator import simulate
from input_pipeline.tasks import TrainingTasks
from mfjax.inference.head import STEP_SIZES
from mfjax.inference.loading import trained_forecaster
from mfjax.meta import paths
from mfjax.runs.run_folder import Run
from mfjax.runs.variables import load_variables
from mfjax.training.compiled_step import CompiledStep
from mfjax.training.initialisation import with_arrays
from mfjax.training.meta_learner import MetaLearner
from tests.helpers import TINY, run_python
from tests.models import assert_finite, learner_for


def tiny_learner(*overrides):
    return learner_for("maml", *TINY, "meta.steps=2", "meta.support_size=3", *overrides)


def tasks_for(learner, simulated, step=0):
    """The first order of examples never changes, so these are always the same tasks."""
    config, scenes = learner.config, simulated.select("train")
    options = {"tasks": config.meta.tasks, "order": FIRST_ORDER}
    return TrainingTasks(scenes, config.training_spec, 4, 0, True, **options)(step)


def test_before_meta_training_maml_forecasts_as_its_base(tiny_run):
    learner, run = tiny_learner(), Run.open(tiny_run)
    stored = paths.select(load_variables(tiny_run), ["*"])
    variables = with_arrays(jax.jit(learner.initial_state)().variables, stored)
    maml, scene = (
        trained_forecaster(Run(tiny_run, learner.config, run.data), variables),
        simulate(0, 2),
    )
    assert "residual" in variables["params"]
    own, base = maml(scene), mfjax.load(tiny_run)(scene)
    # They are two programs, which the compiler may round otherwise.
    np.testing.assert_allclose(own.xy_m, base.xy_m, rtol=0, atol=2e-5)
    np.testing.assert_allclose(own.probabilities, base.probabilities, rtol=0, atol=1e-6)


def test_meta_training_moves_the_residual_and_the_classifier_alone(tiny_run, maml_run):
    before, after = (paths.select(load_variables(run), ["*"]) for run in (tiny_run, maml_run))
    moved = [path for path, array in before.items() if not np.array_equal(array, after[path])]
    assert moved == ["params/decoder/logit/kernel"]
    assert after["params/residual/output/kernel"].any()
    assert after[f"params/{STEP_SIZES}/residual/output/kernel"].any()
    base, config = (
        json.loads((x / "run.json").read_text())["config"] for x in (tiny_run, maml_run)
    )
    assert (config["features"], config["loss"]) == (base["features"], base["loss"])


def test_it_resumes_without_its_base(simulated, maml_run, tmp_path):
    run = shutil.copytree(maml_run, tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    manifest["config"]["train"]["init_from"] = str(tmp_path / "gone")
    (run / "run.json").write_text(json.dumps(manifest))
    config = mfjax.Config.from_dict(manifest["config"])
    assert mfjax.train(config, data=simulated.path, out=run) == run


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("maml", "builds on a trained model"),
        ("maml train.init_from=BASE model.decoder.width=7", "no longer fits"),
        ("maml train.init_from=BASE model.decoder.basis=direct", "direct decoder has none"),
        ("maml train.init_from=BASE meta.inner_params=nothing", "matches 'nothing'"),
        ("maml train.init_from=BASE meta.outer_params=nothing", "matches 'nothing'"),
        ("maml train.init_from=BASE train.dtype=bfloat16", "need float32"),
        ("maml train.init_from=BASE meta.support_size=99999 variant=agent", "at most"),
        ("seq2seq-naive meta.support=history", "needs a decoder that fits"),
    ],
)
def test_what_makes_no_sense_is_refused(arguments, reason, simulated, tiny_run, tmp_path):
    preset, *overrides = arguments.replace("BASE", str(tiny_run)).split()
    with pytest.raises(mfjax.InputError, match=reason):
        mfjax.train(
            preset, data=simulated.path, out=tmp_path / "r", overrides=["size=small", *overrides]
        )
    assert not (tmp_path / "r").exists()


def test_the_meta_gradient_of_a_real_model_matches_finite_differences(simulated):
    learner, rng = tiny_learner("meta.support=agent"), np.random.default_rng(0)
    tasks, state = tasks_for(learner, simulated), jax.jit(learner.initial_state)()
    first_order = MetaLearner(mfjax.load_config(learner.config, "meta.first_order=true"))

    params = state.variables["params"]  # What is frozen may stay in float32.
    learnt = paths.select(params, ["residual", "decoder/logit", STEP_SIZES])
    learnt = {path: x + 0.02 * rng.normal(size=x.shape) for path, x in learnt.items()}
    direction = {path: rng.normal(size=x.shape) for path, x in learnt.items()}

    def slope_and_loss(learner, distance):
        moved = {path: x + distance * direction[path] for path, x in learnt.items()}
        variables = {**state.variables, "params": paths.replaced(params, moved)}
        gradients, metrics, _ = learner.gradients(state._replace(variables=variables), tasks)
        by_path = paths.select(gradients, list(learnt))
        return sum((by_path[path] * direction[path]).sum() for path in learnt), metrics["loss"]

    with jax.enable_x64(), in_float64():
        along = jax.jit(slope_and_loss, static_argnums=0)
        slope, _ = along(learner, 0.0)
        difference = (along(learner, 1e-7)[1] - along(learner, -1e-7)[1]) / 2e-7
        assert float(slope) == pytest.approx(float(difference), rel=1e-5)
        assert float(along(first_order, 0.0)[0]) != pytest.approx(float(slope), rel=1e-2)


def in_float64():
    """Output layers hold to float32, whatever they are given."""

    def widen(method, args, kwargs, context):
        if getattr(context.module, "dtype", None) is not None:
            object.__setattr__(context.module, "dtype", np.float64)
        return method(*args, **kwargs)

    return nn.intercept_methods(widen)


_ONE_STEP = """
import jax, json, mfjax, optax, sys
from mfjax.training.compiled_step import CompiledStep
from tests.mfjax.training.test_meta_training import TrainingTasks, tiny_learner
config = tiny_learner("meta.support=agent", "meta.shift=0.1", *sys.argv[2:]).config
scenes = mfjax.Store(sys.argv[1]).select("train")
tasks = TrainingTasks(scenes, config.training_spec, 8, 0, True, tasks=config.meta.tasks)(0)
results = []
for devices in (jax.devices()[:1], jax.devices()):
    program = CompiledStep(config, devices)
    state, metrics = program.advance(program.initial_state(), next(program.on_device([tasks])))
    moments = jax.tree.leaves(optax.tree.get(state.optimizer, "mu"))
    results.append([float(metrics["loss"]), *(x for m in moments for x in m.ravel().tolist())])
print(json.dumps(results))
"""


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["data", "fsdp", "pmap"])
def test_the_meta_gradient_is_the_same_on_1_and_8_devices(simulated, mode):
    """After one step, Adam's first moment is a tenth of the gradient."""
    arguments = ("-c", _ONE_STEP, simulated.path, f"sharding.mode={mode}")
    one, eight = json.loads(run_python(*arguments, JAX_NUM_CPU_DEVICES="8"))
    assert np.count_nonzero(one) > 1000
    np.testing.assert_allclose(eight, one, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "maml variant=thesis meta.remat=true",
        "maml meta.method=reptile",
        "maml variant=scene meta.method=implicit",
        "maml variant=scene train.accumulate=2",
        "maml variant=domain meta.shift=0.1",
        "vectornet meta.support=agent",
        "autoencoder-mlp meta.support=scene train.pretrain=0",
        "seq2seq-naive meta.support=domain",
        "st-transformer meta.support=agent",
        "multipath meta.support=agent meta.outer_params=decoder",
    ],
)
def test_any_model_takes_a_meta_step_on_any_support(arguments, simulated):
    preset, *overrides = arguments.split()
    sizes = ("size=small", "meta.steps=2", "meta.support_size=3")
    learner = learner_for(preset, *sizes, *overrides, "train.batch_size=4")
    tasks = tasks_for(learner, simulated)
    shapes = (jax.tree.map(lambda x: x.shape[1:], x) for x in (tasks, learner.blank_batch()))
    assert next(shapes) == next(shapes)
    program = CompiledStep(learner.config, jax.devices()[:1])
    state, metrics = program.advance(program.initial_state(), next(program.on_device([tasks])))
    assert metrics["gradient_norm"] > 0
    assert_finite((state, metrics))


def test_only_maml_has_step_sizes_to_learn_or_a_first_order():
    for method, has_them in {"maml": True, "reptile": False}.items():
        learner = learner_for("maml", "size=small", f"meta.method={method}")
        assert (
            "step_sizes" in jax.eval_shape(learner.initial_state).variables["params"]
        ) == has_them
    with pytest.raises(mfjax.InputError, match="first_order is for maml, not implicit"):
        mfjax.load_config("maml", ["variant=first-order", "meta.method=implicit"])
