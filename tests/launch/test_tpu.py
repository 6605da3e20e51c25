import os
import signal

import pytest

from tests.launch.stage import HOSTILE, HOSTILE_NAME, TRAIN

PLACE = ("--project", "p", "--zone", "z", "--poll", "0")
QUEUE = ("gcloud", "compute", "tpus", "queued-resources")


def start(stage, *options, arguments=TRAIN):
    return stage.start("tpu.sh", *PLACE, "--type", "v5e-16", *options, "--", *arguments)


def launch(stage, *options, **keywords):
    status, _, errors = stage.finish(start(stage, *options, **keywords))
    assert not list((stage.path / "tmp").iterdir())
    return status, errors


def slices(stage, verb):
    return [call[0] for call in stage.calls(*QUEUE, verb)]


def assert_cleaned_up(stage, count=1):
    assert len(set(slices(stage, "create"))) == count
    assert slices(stage, "delete") == slices(stage, "create")


def test_a_run_from_the_queue_to_the_clean_up(stage):
    stage.answer("describe", "WAITING_FOR_RESOURCES", 1, "PROVISIONING", "ACTIVE")
    assert launch(stage, "--spot", "--create-flag=--labels=a=b")[0] == 0
    calls = stage.calls("gcloud", "compute", "tpus")
    verbs = ["create", *["describe"] * 4, "scp", "ssh", "ssh", "delete"]
    assert [call[1] for call in calls] == verbs
    assert all({"--project=p", "--zone=z"} < set(call) for call in calls)
    assert all("--worker=all" in call for call in calls if call[0] == "tpu-vm")
    assert calls[0][-4:] == (
        "--accelerator-type=v5litepod-16",
        "--runtime-version=v2-alpha-tpuv5-lite",
        "--spot",
        "--labels=a=b",
    )
    assert stage.calls("uv", "pip")[0][-1] == "./mfjax-0-py3-none-any.whl[tpu]"
    assert_cleaned_up(stage)


def test_hostile_text_reaches_the_workers_as_text(stage):
    wheel = stage.path / f"{HOSTILE_NAME}.whl"
    wheel.touch()
    options = ("--name", HOSTILE_NAME, "--env", f"NOTE={HOSTILE_NAME}", "--wheel", wheel)
    assert launch(stage, *options, arguments=("train", *HOSTILE))[0] == 0
    assert stage.calls("mfjax") == [("train", "--distributed", *HOSTILE)]
    assert stage.environment()["NOTE"] == HOSTILE_NAME
    assert stage.calls("uv", "pip")[0][-1] == f"./{wheel.name}[tpu]"
    assert slices(stage, "create")[0].startswith(HOSTILE_NAME)
    assert_cleaned_up(stage)


@pytest.mark.parametrize("status", [143, 1])  # A host that loses its peers may exit with 1.
def test_a_preempted_spot_slice_is_made_again(stage, status):
    stage.answer("mfjax-0", status, 0)
    stage.answer("describe", "ACTIVE", "SUSPENDING", "ACTIVE")
    assert launch(stage, "--spot")[0] == 0
    assert len(stage.calls("mfjax")) == len(stage.calls("uv", "pip")) == 2
    assert_cleaned_up(stage, count=2)


def test_a_run_stopped_on_a_healthy_slice_resumes_there(stage):
    stage.answer("mfjax-0", 143, 0)
    assert launch(stage)[0] == 0
    assert len(stage.calls("mfjax")) == 2
    assert_cleaned_up(stage)


def test_a_run_outlives_a_dropped_connection(stage):
    stage.answer("mfjax-0", "slow")
    stage.answer("ssh", 0, "drop", 0)
    status, errors = launch(stage)
    assert status == 0 and "the connection was lost" in errors
    assert len(stage.calls("mfjax")) == 1


def test_restarts_are_bounded(stage):
    stage.answer("describe", "SUSPENDED")
    status, errors = launch(stage, "--spot", "--restarts", "2")
    assert status == 1 and "Giving up after 2 restarts" in errors
    assert_cleaned_up(stage, count=3)


@pytest.mark.parametrize(
    ("step", "outcome", "message"),
    [
        ("create", 1, "could not be requested"),  # The request arrived, and its reply did not.
        ("describe", "FAILED", "is FAILED"),
        ("describe", 1, "could not be read"),
        ("scp", 1, "could not be installed"),
        ("install", 1, "could not be installed"),
        ("mfjax-0", 1, "mfjax failed"),
    ],
)
def test_a_failure_is_not_retried_and_is_cleaned_up(stage, step, outcome, message):
    stage.answer(step, outcome)
    status, errors = launch(stage, "--spot")
    assert status == 1 and message in errors
    assert len(stage.calls("mfjax")) <= 1
    assert_cleaned_up(stage)


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM), (os.kill, signal.SIGHUP)],
)
def test_a_signal_saves_and_then_cleans_up(stage, send, number):
    stage.answer("mfjax-0", "train")
    process = start(stage)
    stage.wait_for("running-0")
    send(process.pid, number)
    assert stage.finish(process)[0] == 128 + number
    assert stage.saved() == [0]
    assert_cleaned_up(stage)


def test_ctrl_c_during_the_request_cleans_up_even_with_no_one_reading(stage):
    stage.answer("create", "hang")
    process = start(stage)
    stage.wait_for("running-create")
    process.stdout.close()
    process.stderr.close()
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(timeout=10) == 130
    assert_cleaned_up(stage)


def test_a_failed_deletion_is_a_failure(stage):
    stage.answer("delete", 1)
    status, errors = launch(stage)
    assert status == 1 and "NOT deleted" in errors and "queued-resources delete mfjax-" in errors


def test_a_kept_slice_is_named(stage):
    status, errors = launch(stage, "--keep")
    assert status == 0 and f"{slices(stage, 'create')[0]} is kept" in errors
    assert not slices(stage, "delete")


def test_a_refused_request_deletes_nothing(stage):
    stage.answer("create", 1)
    stage.answer("describe", 1)
    assert launch(stage)[0] == 1
    assert not slices(stage, "delete")


@pytest.mark.parametrize(("state", "expected"), [("ACTIVE", 0), ("SUSPENDED", 1)])
def test_an_existing_slice_is_never_deleted(stage, state, expected):
    stage.answer("describe", state)
    assert stage.run("tpu.sh", *PLACE, "--existing", "theirs", "--", *TRAIN)[0] == expected
    assert {call[:2] for call in stage.calls(*QUEUE)} == {("describe", "theirs")}
