"""However a step is split, it is the same step."""

import json

import jax
import numpy as np
import pytest

from input_pipeline.errors import InputError
from mfjax.training.meter import Meter
from tests.helpers import run_python
from tests.runs import finished, started_on_hosts, train
from tests.ten_steps import ten_steps

NO_BATCH_NORM = "model.backbone.norm=layer model.interaction.norm=layer"
ON_EIGHT = {
    "data": "",
    "fsdp": "sharding.mode=fsdp",
    "pmap": "sharding.mode=pmap",
    "both, in parts": f"sharding.mode=fsdp sharding.fsdp_size=4 train.accumulate=2 {NO_BATCH_NORM}",
}


@pytest.fixture(scope="module")
def alone(simulated):
    return {way: ten_steps(simulated, way.split()) for way in ("", NO_BATCH_NORM)}


@pytest.fixture(scope="module")
def on_eight(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("eight")
    run_python(
        "-m", "tests.ten_steps", simulated.path, out, *ON_EIGHT.values(), JAX_NUM_CPU_DEVICES="8"
    )
    return {name: np.load(out / f"{number}.npz") for number, name in enumerate(ON_EIGHT)}


def gradient_error(result, expected):
    return (
        np.abs(result["gradient"] - expected["gradient"]).max() / np.abs(expected["gradient"]).max()
    )


def assert_agrees(result, expected):
    assert result["losses"][0] == pytest.approx(expected["losses"][0], rel=1e-6)
    assert gradient_error(result, expected) < 1e-5
    np.testing.assert_allclose(result["statistics"], expected["statistics"], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(result["losses"], expected["losses"], rtol=1e-3)
    assert result["donated"]


@pytest.mark.parametrize("way", ON_EIGHT)
def test_eight_devices_agree_with_one(alone, on_eight, way):
    assert_agrees(on_eight[way], alone[NO_BATCH_NORM if "parts" in way else ""])


def test_two_hosts_agree_with_one_and_each_reads_half(alone, simulated, tmp_path):
    arguments = ["-m", "tests.ten_steps", simulated.path, tmp_path, "sharding.mode=fsdp"]
    with started_on_hosts(arguments, JAX_NUM_CPU_DEVICES="2") as hosts:
        for host in hosts:
            finished(host)
    result = np.load(tmp_path / "0.npz")
    assert_agrees(result, alone[""])
    assert (result["rows_read"], alone[""]["rows_read"]) == (8, 16)


def test_accumulation_and_rematerialisation_change_nothing(alone, simulated):
    overrides = [*NO_BATCH_NORM.split(), "train.accumulate=4", "model.backbone.remat=true"]
    assert_agrees(ten_steps(simulated, overrides), alone[NO_BATCH_NORM])


def test_bfloat16_is_close_and_keeps_the_state_in_float32(alone, simulated):
    result = ten_steps(simulated, ["train.dtype=bfloat16"])
    assert 1e-4 < gradient_error(result, alone[""]) < 0.2
    np.testing.assert_allclose(result["losses"], alone[""]["losses"], rtol=0.02)
    assert result["dtypes"] == ["float32", "int32"]


def test_fully_sharded_each_of_eight_devices_holds_about_an_eighth():
    script = """
import dataclasses, jax, mfjax
from input_pipeline.benchmark import NUSCENES
from mfjax.training.compiled_step import CompiledStep
config = mfjax.load_config("stse", ["size=small", "sharding.mode=fsdp"])
config = dataclasses.replace(config, features=config.features.resolved(NUSCENES.window))
arrays = jax.tree.leaves(CompiledStep(config, jax.devices()).initial_state())
whole = sum(array.nbytes for array in arrays)
print([sum(a.addressable_shards[i].data.nbytes for a in arrays) / whole for i in range(8)])
"""
    shares = json.loads(run_python("-c", script, JAX_NUM_CPU_DEVICES="8"))
    assert all(0.125 <= share < 0.14 for share in shares)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["train.accumulate=3"], r"batch_size is 8.*in 3 parts.*multiple of 3, such as 9"),
        (["sharding.mode=fsdp", "sharding.fsdp_size=2"], "does not divide the 1 devices"),
        (["sharding.fsdp_size=2"], r"Set sharding\.mode=fsdp"),
        (["sharding.model_size=2"], r"model_size has no effect.*Set sharding\.mode=fsdp"),
        (["sharding.mode=fsdp", "sharding.model_size=2"], "1 x 2, which does not divide the 1 d"),
    ],
)
def test_what_does_not_divide_is_refused(simulated, tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        train(simulated, tmp_path, *overrides)


def test_the_step_compiles_once_and_waits_only_where_it_logs(
    simulated, tmp_path, tmp_path_factory, monkeypatch, caplog
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    array_type, steps, fetched_at = type(jax.numpy.zeros(())), [], set()
    fetch, add = array_type._value.fget, Meter.add
    monkeypatch.setattr(Meter, "add", lambda *args: (steps.append(None), add(*args)))
    noting = property(lambda array: (fetched_at.add(len(steps)), fetch(array))[1])
    monkeypatch.setattr(array_type, "_value", noting)
    intervals = ["train.log_every=5", "train.evaluate_every=10", "train.checkpoint_every=10"]
    with jax.log_compiles():
        train(simulated, tmp_path, *intervals)
    assert fetched_at - {0} == {5, 10, 12}
    assert caplog.text.count("Compiling jit(step_") == 1


def test_the_profiler_switch_writes_a_trace(simulated, tmp_path):
    run = train(simulated, tmp_path, "train.profile=true")
    (trace,) = run.glob("tensorboard/plugins/profile/*/*.xplane.pb")
    assert b"jit_step" in trace.read_bytes()
