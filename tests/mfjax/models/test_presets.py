import functools
import itertools

import jax
import numpy as np
import pytest

import mfjax
from input_pipeline.benchmark import NUSCENES
from input_pipeline.errors import InputError
from input_pipeline.features.batch import build_batch
from input_pipeline.features.examples import examples_of
from input_pipeline.loader import TrainingBatches
from input_pipeline.simulator import simulate
from mfjax.config.presets import preset_names, variant_names
from mfjax.models.mode_selection import choose_modes
from mfjax.training.compatibility import check_data
from tests.helpers import TINY, assert_identical, batch_of
from tests.models import assert_finite, awkward_batch, first_state, hostile, learner_for

_QUICK = ("stse", "class-aware", "autoencoder-mlp", "nuscenes-small")
_NEED_LANES = ("autoencoder-mlp", "vectornet")
_STEPS = 800
_PLAIN = "meta=null"  # The model of maml is tested here, and its tasks elsewhere.
INTERACTIONS = ("average", "additive", "multi_head", "vit", "none", "distance_and_area")
DECODERS = (
    *(f"model.decoder.basis={name}" for name in ("polynomial", "taylor", "fourier", "dct")),
    "model.decoder.kind=heads",
    "model.decoder.kind=lstm model.decoder.basis=direct loss.history=0",
    "model.decoder.kind=classifier model.decoder.basis=direct model.decoder.anchors.count=12 "
    "loss.history=0 loss.winner=anchor",
    "model.decoder.gaussian=true loss.error=gaussian",
)


def presets(*quick):
    """Runs a test on every preset, of which all but `quick` are slow."""
    each = [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in quick))
        for name in preset_names()
    ]
    return pytest.mark.parametrize("preset", each)


@functools.cache
def small(preset):
    """One compiled step for each preset, which every test gives four examples."""
    has_dropout = hasattr(mfjax.load_config(preset).model, "dropout")
    no_dropout = ["model.dropout=0"] if has_dropout else []
    learner = learner_for(preset, "size=small", f"train.steps={_STEPS}", _PLAIN, *no_dropout)
    futures_m = batch_of(simulate(0, 2), learner.config.features.spec).future.xy_m
    return learner, first_state(learner, futures_m), jax.jit(learner.step)


@presets(*_QUICK)
def test_awkward_examples_give_a_finite_step(preset):
    learner, state, step = small(preset)
    state, metrics = step(state, awkward_batch(learner.config.training_spec))
    assert metrics["gradient_norm"] > 0
    assert_finite((state, metrics))


@presets("stse")
def test_it_overfits_a_handful_of_real_examples(preset, mini):
    learner, _, step = small(preset)
    window, rates_hz = learner.config.training_spec.window, [NUSCENES.window.rate_hz]
    examples = [examples_of(scene, window, rates_hz)[5] for scene in mini.select("mini_train")[:4]]
    batch = build_batch(examples, learner.config.training_spec, with_future=True)
    state = first_state(learner, batch.future.xy_m)
    for _ in range(_STEPS):
        state, _ = step(state, batch)
    forecast = jax.jit(learner.model.apply)(state.variables, batch.inputs)
    likeliest_m = forecast.xy_m[np.arange(4), forecast.logits.argmax(axis=1)]
    assert np.linalg.norm(batch.future.xy_m, axis=-1).mean() > 5
    assert np.linalg.norm(likeliest_m - batch.future.xy_m, axis=-1)[batch.future.valid].mean() < 0.5


@presets(*_QUICK)
def test_masked_values_and_extra_masked_neighbours_change_nothing(preset):
    learner, state, _ = small(preset)
    inputs = batch_of(simulate(0, 2), learner.config.features.spec).inputs
    forecast = jax.jit(functools.partial(learner.model.apply, state.variables))
    noisy = inputs._replace(target=hostile(inputs.target), neighbours=hostile(inputs.neighbours))
    assert_identical(forecast(inputs), forecast(noisy))
    if inputs.neighbours:
        padded = jax.tree.map(
            lambda x: np.concatenate([x, 0 * x], axis=1).astype(x.dtype), inputs.neighbours
        )
        np.testing.assert_allclose(
            forecast(inputs._replace(neighbours=padded)).xy_m, forecast(inputs).xy_m, atol=1e-4
        )
        alone = inputs._replace(neighbours=jax.tree.map(np.zeros_like, inputs.neighbours))
        assert np.abs(forecast(alone).xy_m - forecast(inputs).xy_m).max() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("preset", preset_names())
def test_it_takes_a_step_at_paper_size(preset):
    learner = learner_for(preset, _PLAIN)
    batch = jax.tree.map(lambda x: x[:2], awkward_batch(learner.config.training_spec))
    state, metrics = jax.jit(learner.step)(jax.jit(learner.initial_state)(), batch)
    assert metrics["gradient_norm"] > 0
    assert_finite((state, metrics))


@pytest.mark.parametrize(
    ("preset", "variant"),
    [(preset, variant) for preset in preset_names() for variant in (None, *variant_names(preset))],
)
def test_every_variant_builds_and_forecasts_its_window(preset, variant):
    for size in ("paper", "small"):
        model = mfjax.models.build(mfjax.load_config(preset, {"size": size, "variant": variant}))
    learner = learner_for(preset, "size=small", f"variant={variant or ''}")
    assert type(learner.model) is type(model)
    # Tracing the initial state checks the forecast against the window and the losses.
    assert jax.eval_shape(learner.initial_state).variables["params"]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "decoder"), list(itertools.product(INTERACTIONS, DECODERS)))
def test_every_interaction_combines_with_every_decoder(kind, decoder):
    learner = learner_for("stse", *TINY, f"model.interaction.kind={kind}", *decoder.split())
    batch = awkward_batch(learner.config.training_spec)
    forecast, _ = jax.eval_shape(learner.model.init_with_output, jax.random.key(0), batch.inputs)
    forecast = jax.eval_shape(lambda x: choose_modes(x, learner.config.model.choice), forecast)
    assert (forecast.xy_m.shape, forecast.logits.shape) == ((4, 10, 12, 2), (4, 10))


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "variant=vit model.decoder.basis=taylor loss.lane=1",
        "variant=exp-5-aa-ortho model.decoder.basis=fourier model.interaction.dilation=2",
        "variant=exp-4-poly model.encoder.kind=none loss.drivable_area=1 train.dtype=bfloat16",
        "model.decoder.kind=heads model.decoder.basis=dct model.encoder.kind=present",
    ],
)
def test_the_other_parts_give_a_finite_step(overrides):
    learner = learner_for("stse", *TINY, *overrides.split())
    batch = awkward_batch(learner.config.training_spec)
    assert_finite(jax.jit(learner.step)(jax.jit(learner.initial_state)(), batch))


def test_the_paper_size_has_the_thesiss_shapes():
    learner = learner_for("stse")
    inputs = awkward_batch(learner.config.features.spec).inputs
    forecast, _ = jax.eval_shape(learner.model.init_with_output, jax.random.key(0), inputs)
    assert inputs.raster.shape == (4, 224, 224, 3)
    assert forecast.attention.shape == (4, 10, 7, 7)
    assert forecast.xy_m.shape == (4, 10, 12, 2)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("stse features.raster=null", r"stse needs features\.raster"),
        ("stse loss.lane=1", "its maps have no lanes"),
        ("stse model.decoder.basis=direct", r"loss\.history needs a decoder that fits"),
        ("stse loss.error=gaussian", "needs covariances"),
        ("stse model.decoder.gaussian=true", "No loss would train"),
        ("stse loss.winner=anchor", "needs anchors"),
        ("stse model.decoder.kind=lstm", "Set basis=direct"),
        ("stse loss.velocity=1", "forecasts velocities"),
        ("stse loss.neighbours=1", "needs a joint model"),
        ("stse loss.reachable=1", r"needs the map of features\.reach"),
        ("stse train.pretrain=0.5", "no first stage"),
        ("vectornet", r"no lanes, which features\.lanes needs"),
        ("autoencoder-mlp", r"no lanes, which features\.reach needs"),
        ("st-transformer model.spatial_layers=0", "Only the spatial encoder reads the map"),
        ("seq2seq-zero-fill model.decoder=[7]", "start from the encoder's state"),
        ("stse loss.margin_m=1", "belongs to the drivable-area loss"),
        ("stse variant=drivable data.rotate_deg=30", "needs the target to head along"),
        ("multipath features.align_heading=false", "A set of anchors needs"),
        ("nuscenes-small data.rotate_deg=30", "pathfinder needs the target to head along"),
        ("seq2seq-naive features.raster.ahead_m=9", r"does not read features\.raster"),
        ("covernet loss.drivable_area=1", "trajectories are fixed"),
        ("covernet model.decoder.anchors.dynamic=500", "dynamic must be 415 at most"),
        ("covernet model.latent_width=2", "a sample or an anchor"),
        ("stse model.lane_width=8", r"Set features\.lanes"),
        ("trajectron++ features.raster.resolution_m=8", "too small for the map's convolutions"),
        ("covernet model.modes=500", "cannot give 500 modes"),
        ("class-aware features.neighbours=null", "weighs the neighbours"),
        ("class-aware model.interaction.dilation=2", "no convolutions here"),
        ("raster-lstm variant=without-lstm features.raster=null", "would see nothing"),
        ("raster-lstm variant=exp-3-orto", "Did you mean 'exp-3-ortho'"),
    ],
)
def test_what_makes_no_sense_is_refused_before_anything_is_written(
    arguments, reason, laneless, tmp_path
):
    preset, *overrides = arguments.split()
    with pytest.raises(InputError, match=reason):
        mfjax.train(preset, data=laneless, out=tmp_path / "r", overrides=["size=small", *overrides])
    assert not (tmp_path / "r").exists()


@pytest.mark.slow
@pytest.mark.parametrize("preset", preset_names())
def test_it_trains_on_every_data_set_that_has_its_layers_and_refuses_the_others(preset, samples):
    """Each is resampled for the step that is compiled already, and traced at its own rate too."""
    learner, start, step = small(preset)
    refused = []
    for name, store in samples.items():
        try:
            check_data(learner.config, store.map_layers, store.path)
        except InputError:
            refused.append(name)
            continue
        scenes = store.select(next(split for split in store.splits if split != "test"))
        batches, state = TrainingBatches(scenes, learner.config.training_spec, 4, 0, True), start
        for number in range(3):
            state, metrics = step(state, batches(number))
        assert metrics["gradient_norm"] > 0, name
        assert_finite((state, metrics))
        own = learner_for(preset, "size=small", window=store.benchmark.window)
        batch = TrainingBatches(scenes, own.config.training_spec, 4, 0, True)(0)
        assert_finite(batch)
        forecast, _ = jax.eval_shape(own.model.init_with_output, jax.random.key(0), batch.inputs)
        is_fixed = preset in ("nuscenes-small", "general")
        window = learner.config.features.spec.window if is_fixed else store.benchmark.window
        assert forecast.xy_m.shape[2] == batch.future.valid.shape[1] == window.future_steps
    # The sample of Lyft has no real map, and AgentFormer's maps have no lanes.
    lacking = {"mha-jam": ["lyft"]} | {name: ["agentformer", "lyft"] for name in _NEED_LANES}
    assert refused == lacking.get(preset, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "name"),
    [
        ("seq2seq-recursive", "argoverse1"),
        ("vectornet", "argoverse2"),
        ("autoencoder-mlp", "commonroad"),
        ("st-transformer", "shifts"),
        ("mtp", "lyft"),
    ],
)
def test_a_run_on_each_data_set_is_scored_as_its_file_is(preset, name, samples, tmp_path):
    data, split = samples[name].path, next(s for s in samples[name].splits if s != "test")
    overrides = ["size=small", "train.steps=4", "train.batch_size=4", f"data.split={split}"]
    run = mfjax.train(preset, data=data, out=tmp_path / "run", overrides=overrides)
    evaluated = mfjax.evaluate(run, data=data, split=split)
    file = mfjax.predict(run, data, split=split, out=tmp_path / "forecasts.csv")
    scored = mfjax.score(file, data=data, split=split)
    assert scored["min_ade_5"] == pytest.approx(evaluated["min_ade_5"], abs=1e-4)
