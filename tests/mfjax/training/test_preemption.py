"""A run survives signals, damage and a full disk, and ends with an unbroken run's weights."""

import json
import os
import random
import re
import resource
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import psutil
import pytest

import mfjax
from input_pipeline import loader, retries
from input_pipeline.errors import InputError
from mfjax.runs import checkpoints, restoring
from mfjax.runs.run_folder import Run
from tests.helpers import assert_identical
from tests.runs import (
    assert_same_weights,
    command,
    finished,
    has_logged,
    last_weights,
    logged,
    snapshot,
    started,
    train,
    wait_until,
)

LONG = ("train.steps=160", "train.checkpoint_every=10", "train.evaluate_every=20")


@pytest.fixture(scope="module")
def unbroken(simulated, tmp_path_factory):
    return train(simulated, tmp_path_factory.mktemp("unbroken"), *LONG)


def is_saving(run):
    return any(run.glob("*/*.orbax-checkpoint-tmp*"))


@pytest.mark.parametrize("kills", [3, pytest.param(20, marks=pytest.mark.slow)])
def test_a_run_killed_at_random_moments_always_resumes(request, simulated, tmp_path, kills):
    settings = LONG if kills == 3 else (*LONG, "train.steps=700")
    if kills == 3:
        unbroken = request.getfixturevalue("unbroken")
    else:
        unbroken = train(simulated, tmp_path / "unbroken", *settings)
    run, rng, mid_save = tmp_path / "run", random.Random(kills), 0
    for kill in range(kills):
        since = time.time_ns()

        def has_begun(since=since):
            return any(path.stat().st_mtime_ns > since for path in run.glob("run.json"))

        before = checkpoints.latest_step(run)
        with started(command(simulated, run, *settings)) as process:
            wait_until(has_begun, process)
            with pytest.raises(InputError, match="another process"), Run.open(run).claim():
                pass
            if kill % 3:  # The others die as they start up, restore or compile.
                wait_until(lambda before=before: checkpoints.latest_step(run) > before, process)
            if kill % 3 == 1:
                wait_until(lambda: is_saving(run), process)
                time.sleep(rng.uniform(0, 0.01) if mid_save else 0)
            else:
                time.sleep(rng.uniform(0, 0.2 if kill % 3 else 2))
        assert process.returncode == -signal.SIGKILL
        mid_save += is_saving(run)
    assert mid_save
    assert_same_weights(train(simulated, run, *settings), unbroken, tmp_path)
    assert logged(run, "train", "loss") == logged(unbroken, "train", "loss")


@pytest.mark.parametrize(
    ("number", "status"),
    [(signal.SIGTERM, 143), pytest.param(signal.SIGINT, 130, marks=pytest.mark.slow)],
)
def test_a_signal_to_every_process_saves_and_exits(unbroken, simulated, tmp_path, number, status):
    run = tmp_path / "run"
    rarely = ("train.checkpoint_every=160", "data.workers=1")
    with started(command(simulated, run, *LONG, *rarely)) as process:
        wait_until(lambda: has_logged(run), process)
        for member in [*psutil.Process(process.pid).children(), process]:
            member.send_signal(number)
        _, error = finished(process, status)
    assert 0 < (step := checkpoints.latest_step(run)) < 160
    assert f"saved at step {step}" in error
    assert_same_weights(train(simulated, run, *LONG), unbroken, tmp_path)


def truncate(checkpoint):
    for path in snapshot(checkpoint):
        path.write_bytes(path.read_bytes()[:10])


def flip_bits_in_the_arrays(checkpoint):
    path = max(snapshot(checkpoint / "variables"), key=lambda path: path.stat().st_size)
    content = bytearray(path.read_bytes())
    content[len(content) // 3 :: 997] = bytes(b ^ 1 for b in content[len(content) // 3 :: 997])
    path.write_bytes(content)


def lose_the_optimiser(checkpoint):
    shutil.rmtree(checkpoint / "progress")


@pytest.mark.parametrize("damage", [truncate, flip_bits_in_the_arrays, lose_the_optimiser])
def test_a_damaged_newest_checkpoint_gives_way_to_the_one_before(
    tiny_run, simulated, tmp_path, caplog, damage
):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    damage(run / "checkpoints/12")
    assert_same_weights(train(simulated, run), tiny_run, tmp_path)
    assert "checkpoints/12 is damaged" in caplog.text
    assert len(list(run.glob("damaged/checkpoints-12-*"))) == 1


EIO = OSError(5, "Input/output error")


def failing_at_step_12(monkeypatch, errors):
    errors, read = iter(errors), restoring._read

    def failing(path, like):
        if str(path).endswith("checkpoints/12") and (error := next(errors, None)):
            raise error
        return read(path, like)

    monkeypatch.setattr(restoring, "_read", failing)
    monkeypatch.setattr(retries, "WAITS_S", (0,) * 6)


def test_a_checkpoint_that_fails_for_a_while_is_not_set_aside(
    tiny_run, simulated, tmp_path, monkeypatch, caplog
):
    garbled = ValueError("DATA_LOSS: Error reading")
    failing_at_step_12(monkeypatch, [garbled, garbled, EIO, garbled, EIO])
    with caplog.at_level("INFO", "mfjax"):
        run = train(simulated, shutil.copytree(tiny_run, tmp_path / "run"))
    assert "already trained to step 12" in caplog.text and not (run / "damaged").exists()


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (EIO, "Input/output error.*same command again"),
        (ValueError("UNAVAILABLE: Error reading: status 503"), "503.*same command again"),
        (ValueError("FAILED_PRECONDITION: [OS error 116: Stale file handle]"), "Stale.*again"),
        (MemoryError(), "MemoryError.*again"),
        (PermissionError(13, "Permission denied"), "access is denied"),
    ],
)
def test_a_checkpoint_that_may_be_sound_stops_the_run_and_nothing_moves(
    tiny_run, simulated, tmp_path, monkeypatch, error, message
):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    before = snapshot(run)
    failing_at_step_12(monkeypatch, [error] * 100)
    with pytest.raises(InputError, match=message) as caught:
        train(simulated, run, "train.steps=16")
    assert isinstance(caught.value, retries.TransientError) == ("again" in message)
    assert snapshot(run) == before


def test_a_run_goes_on_in_the_order_that_it_began_with(tiny_run, simulated, tmp_path, monkeypatch):
    run, orders = shutil.copytree(tiny_run, tmp_path / "run"), []
    manifest, prefetch = json.loads((run / "run.json").read_text()), loader.prefetch
    assert manifest["data"].pop("order") == 2  # Release 0.1.0 recorded none.
    (run / "run.json").write_text(json.dumps(manifest))
    monkeypatch.setattr(loader, "prefetch", lambda *x: orders.append(x[0].order) or prefetch(*x))
    for steps in (13, 14):
        train(simulated, run, f"train.steps={steps}", f"data.cache_dir={tmp_path}/{steps}")
    assert orders == [1, 1] and list(tmp_path.glob("14/*/*array_record-00000"))


def test_a_checksum_notices_one_bit_and_is_the_same_on_the_device():
    tree = {"a": np.linspace(-1e9, 1e9, 1000, dtype=np.float32), "b": np.array(7, np.int32)}
    checksum = restoring.checksum(tree)
    assert restoring.checksum(jax.device_put(tree)) == checksum
    tree["a"][5] = np.nextafter(tree["a"][5], np.float32(0))
    assert restoring.checksum(tree) != checksum


def test_a_run_with_no_sound_checkpoint_is_refused_and_left_alone(tiny_run, simulated, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    truncate(run / "best")
    expected = checkpoints.best_variables(
        shutil.copytree(tiny_run / "checkpoints", tmp_path / "c/checkpoints").parent
    )
    assert_identical(checkpoints.best_variables(run), expected)
    truncate(run / "checkpoints")
    before = snapshot(run)
    for use in (lambda: mfjax.load(run), lambda: train(simulated, run)):
        with pytest.raises(InputError, match="every checkpoint here is damaged"):
            use()
    assert snapshot(run) == before


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_save_that_finds_no_room_loses_no_earlier_checkpoint(unbroken, simulated, tmp_path):
    run = tmp_path / "run"
    quiet = ("train.log_every=160", "train.evaluate_every=160")
    with started(command(simulated, run, *LONG, *quiet)) as process:
        wait_until(lambda: checkpoints.latest_step(run), process)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4096, 4096))
        _, error = finished(process, status=1)
    assert re.search("^mfjax: error: .*could not be written", error, re.MULTILINE), error
    assert checkpoints.latest_step(run) > 0
    train(simulated, run, *LONG)
    assert_identical(last_weights(run, tmp_path / "a"), last_weights(unbroken, tmp_path / "b"))


@pytest.mark.slow
def test_twenty_runs_with_workers_leave_no_process_memory_or_warning(tiny_run, simulated, tmp_path):
    """Each has its own `/dev/shm`, and marks its processes by a variable that they inherit."""
    mark = {"MFJAX_TEST_RUN": str(tmp_path)}
    script = 'mount -t tmpfs shm /dev/shm && "$@" && ls -A /dev/shm'
    isolated = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", sys.executable]
    if not shutil.which("unshare") or subprocess.run([*isolated, "-V"]).returncode:
        pytest.skip("it needs a mount namespace of its own")
    for number in range(20):
        arguments = command(simulated, tmp_path / str(number), "data.workers=2")
        result = subprocess.run(
            [*isolated, *arguments], env=os.environ | mark, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stderr
        assert len(result.stdout.splitlines()) == 1, result.stdout  # The run's folder.
        assert not re.search("warn|leak|error|traceback", result.stderr, re.I), result.stderr
        everything = (each.info["environ"] or {} for each in psutil.process_iter(["environ"]))
        assert not any(mark.items() <= own.items() for own in everything)
