import dataclasses
import errno
import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.numpy

import mfjax
from input_pipeline import files
from input_pipeline.errors import InputError
from input_pipeline.simulator import simulate
from mfjax.config.presets import preset_names
from mfjax.inference import stablehlo
from mfjax.inference.export import export
from mfjax.inference.trained import apply_model
from mfjax.runs import export_folder
from mfjax.runs.run_folder import Run
from mfjax.runs.variables import load_variables
from tests.helpers import TINY, assert_identical, batch_of, run_python
from tests.models import learner_for, random_variables

FILES = ("export.json", "model.stablehlo", "trained_on.txt", "weights.safetensors")
WITHOUT_MFJAX = """
import sys
sys.modules.update(dict.fromkeys(["mfjax", "input_pipeline", "flax"]))  # Importing them now fails.
import pathlib, jax, numpy as np
model, inputs, out = sys.argv[1:]
function = jax.export.deserialize(bytearray(pathlib.Path(model).read_bytes()))
arrays = dict(np.load(inputs))
parts = [function.call({k: v[rows] for k, v in arrays.items()}) for rows in ([0], slice(1, None))]
np.savez(out, **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
print(*function.platforms)
"""


@pytest.fixture(scope="module")
def exported(tiny_run, tmp_path_factory):
    return export(tiny_run, out=tmp_path_factory.mktemp("export") / "model")


@pytest.fixture
def copy(exported, tmp_path):
    return shutil.copytree(exported, tmp_path / "copy")


@pytest.fixture(scope="module")
def scene(simulated):
    whole = simulated.select("val")[0]
    return dataclasses.replace(whole, targets=whole.targets[:6])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_export_gives_the_runs_forecasts(exported, tiny_run, scene):
    assert tuple(sorted(contents(exported))) == FILES
    ours, runs = mfjax.load(exported), mfjax.load(tiny_run)
    np.testing.assert_allclose(ours(scene).xy_m, runs(scene).xy_m, rtol=0, atol=1e-5)
    np.testing.assert_allclose(ours(scene).probabilities, runs(scene).probabilities, atol=1e-5)
    assert ours.trained.config == runs.trained.config
    assert ours.trained_on == runs.trained_on != frozenset()
    assert (ours.training_window, ours.map_layers) == (runs.training_window, runs.map_layers)


def test_the_stablehlo_gives_them_without_mfjax_or_flax(exported, tiny_run, scene, tmp_path):
    model = mfjax.load(tiny_run)
    np.savez(tmp_path / "in.npz", **model.inputs(scene))
    paths = exported / "model.stablehlo", tmp_path / "in.npz", tmp_path / "out.npz"
    assert run_python("-c", WITHOUT_MFJAX, *paths).split() == ["cpu", "cuda", "tpu"]

    outputs, expected = np.load(paths[-1]), model(scene)
    turn = np.exp(1j * scene.tracks.heading_rad[*scene.targets.T])[:, None, None]
    origin = (scene.tracks.xy_m[*scene.targets.T] @ [1, 1j])[:, None, None]
    world = origin + turn * (outputs["xy_m"] @ [1, 1j])
    assert abs(world - expected.xy_m @ [1, 1j]).max() < 1e-5
    np.testing.assert_allclose(outputs["probabilities"], expected.probabilities, atol=1e-5)
    np.testing.assert_array_equal(outputs["modes"], expected.modes)

    signature = json.loads((exported / "export.json").read_text())["stablehlo"]
    for side, arrays in (("inputs", model.inputs(scene)), ("outputs", outputs)):
        assert signature[side] == {
            name: {"dtype": array.dtype.name, "shape": ["batch", *array.shape[1:]]}
            for name, array in arrays.items()
        }


@pytest.mark.parametrize(
    "arguments",
    [
        "autoencoder-mlp",
        *(
            pytest.param(arguments, marks=pytest.mark.slow)
            for arguments in (*preset_names(), "stse variant=vit model.decoder.basis=taylor")
            if arguments != "autoencoder-mlp"
        ),
    ],
)
def test_every_preset_lowers_for_any_batch_size(arguments):
    preset, *overrides = arguments.split()
    learner = learner_for(preset, "size=small", *overrides)
    config, variables = learner.config, random_variables(learner)
    apply = functools.partial(apply_model, learner.model, config.model.choice)
    serialised = stablehlo.lower(apply, variables, config.features.spec).serialize()
    inputs = jax.tree.map(lambda x: x[:3], batch_of(simulate(0, 2), config.features.spec).inputs)
    outputs = jax.export.deserialize(serialised).call(stablehlo.by_name(inputs))
    expected = jax.device_get(jax.jit(apply)(variables, inputs))
    preferred = np.arange(3)[:, None], expected.order
    assert ("covariance_m2" in outputs) == (expected.covariance_m2 is not None)
    for name in outputs.keys() & {"xy_m", "covariance_m2"}:
        wanted = getattr(expected, name)[preferred]
        np.testing.assert_allclose(outputs[name], wanted, rtol=1e-5, atol=1e-5)


def test_it_names_no_folder_of_this_machine(exported, simulated):
    function = jax.export.deserialize(bytearray((exported / "model.stablehlo").read_bytes()))
    assert ".py" not in function.mlir_module()
    assert str(simulated.path) not in (exported / "export.json").read_text()


def test_the_commands_write_and_take_an_export(cli, tiny_run, tmp_path):
    (table := tmp_path / "tracks.csv").write_text("time,track_id,x,y\n0,a,0,0\n0.5,a,4,0\n")
    assert cli("export", tiny_run, "--out", tmp_path / "model")[0] == 0
    for model, name in ((tiny_run, "run.csv"), (tmp_path / "model", "export.csv")):
        assert cli("predict", model, table, "--out", tmp_path / name)[0] == 0
    assert (tmp_path / "export.csv").read_text() == (tmp_path / "run.csv").read_text()


@pytest.mark.slow
def test_the_manuals_example_runs(exported, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/how-to/export.md").read_text()
    shutil.copytree(exported, tmp_path / "models/sim")
    monkeypatch.chdir(tmp_path)
    example = page.split("```python")[1].split("```")[0]
    assert run_python("-c", example).strip() == "(3, 10, 12, 2)"


@pytest.mark.slow
def test_training_starts_from_an_export(exported, tiny_run, simulated, tmp_path):
    overrides = [*TINY, "train.steps=1", "optimizer.learning_rate=1e-12", "seed=5"]
    overrides.append(f"train.init_from={exported}")
    run = mfjax.train("stse", data=simulated.path, out=tmp_path / "run", overrides=overrides)
    started, source_run = (load_variables(path)["params"] for path in (run, tiny_run))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), started, source_run)


def test_it_opens_from_a_read_only_folder_without_its_stablehlo(copy, tiny_run):
    (copy / "model.stablehlo").unlink()
    for name in ("export.json", "trained_on.txt"):  # As Git checks them out on Windows.
        (copy / name).write_bytes((copy / name).read_bytes().replace(b"\n", b"\r\n"))
    before = contents(copy)
    copy.chmod(0o555)
    try:
        assert_identical(mfjax.load(copy).trained.variables, load_variables(tiny_run))
    finally:
        copy.chmod(0o755)
    assert contents(copy) == before


def test_any_variables_come_back_as_they_were(tmp_path):
    variables = {
        "params": {"dense": {"kernel": np.arange(6, dtype=np.float32).reshape(2, 3).T}},
        "rates": {"dense/kernel": np.array(0.5, np.float32), "100%2F": np.ones(2, np.int32)},
    }
    export_folder.write(tmp_path, {}, variables, [], b"")
    assert_identical(load_variables(tmp_path), variables)
    assert load_variables(tmp_path)["rates"]["dense/kernel"].shape == ()
    assert "params/dense/kernel" in safetensors.numpy.load_file(tmp_path / "weights.safetensors")


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", [flip_a_bit, lambda x: x[: len(x) // 2], lambda x: b""])
def test_a_damaged_file_is_refused_by_name(copy, name, damage):
    (copy / name).write_bytes(damage((copy / name).read_bytes()))
    with pytest.raises(InputError, match=f"{name}.*damaged"):
        mfjax.load(copy)


@pytest.mark.parametrize("name", [name for name in FILES if name != "model.stablehlo"])
def test_a_missing_file_is_refused_by_name(copy, name):
    (copy / name).unlink()
    with pytest.raises(InputError, match=f"{name}: it is missing"):
        mfjax.load(copy)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ('"format_version": 1', '"format_version": 2', "it has format version 2.*Upgrade"),
        ('"ahead_m": 56.0', '"ahead_m": 57.0', "it is damaged or edited"),
    ],
)
def test_a_newer_or_edited_manifest_is_refused(copy, old, new, reason):
    (copy / "export.json").write_text((copy / "export.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"export\.json: {reason}"):
        mfjax.load(copy)


def test_only_an_export_is_ever_replaced(exported, tiny_run, tmp_path):
    (theirs := tmp_path / "theirs").mkdir()
    (theirs / "export.json").write_text("{}")
    for out in (theirs, theirs / "export.json", tiny_run):
        with pytest.raises(InputError, match="exists and is not an export"):
            export(tiny_run, out=out, overwrite=True)
    assert contents(theirs) == {"export.json": b"{}"}

    other = tmp_path / "other"
    export_folder.write(other, Run.open(tiny_run).describe(), {"w": np.ones(1)}, [], b"")
    (other / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"holds another export.*--overwrite"):
        export(tiny_run, out=other)
    export(exported, out=other, overwrite=True)
    (other / "model.stablehlo").write_bytes(b"damaged")
    export(tiny_run, out=other)  # The same model needs no leave, and mends it.
    assert_identical(mfjax.load(other).trained.variables, load_variables(tiny_run))
    assert (other / "notes.txt").read_text() == "mine"


def test_an_export_that_lacks_later_settings_is_still_of_the_same_model(tiny_run, tmp_path):
    older = Run.open(tiny_run).describe()
    del older["config"]["model"]["blend_modes"]
    export_folder.write(tmp_path / "out", older, load_variables(tiny_run), [], b"")
    export(tiny_run, out=tmp_path / "out")
    assert (tmp_path / "out" / "model.stablehlo").stat().st_size


def test_a_full_disk_spoils_no_earlier_export(copy, monkeypatch):
    before, replacing = contents(copy), files.replacing

    def filling_up(path, binary):
        if path.name == "export.json":
            raise OSError(errno.ENOSPC, "No space left on device")
        return replacing(path, binary)

    monkeypatch.setattr(files, "replacing", filling_up)
    with pytest.raises(OSError, match="No space"):
        export_folder.write(copy, {}, {"w": np.ones(1)}, [], b"")
    assert contents(copy) == before


@pytest.mark.parametrize(
    ("model", "reason"),
    [("kalman-cv", "no weights"), ("stse", "is a preset"), ("nowhere", "unknown model")],
)
def test_what_is_not_a_trained_model_is_refused(model, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        export(model, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
