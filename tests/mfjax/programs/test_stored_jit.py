import dataclasses
import functools
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mfjax
from input_pipeline.benchmark import Window
from mfjax import _lazy
from mfjax._programs import folder, keys
from mfjax._programs.jit import stored_jit, stored_result
from mfjax.data.forecast import Forecast
from mfjax.layers.retiming import interpolate
from mfjax.models.mode_selection import order_modes

MODES = Forecast(np.zeros((1, 3, 2, 2), np.float32), np.float32([[0, 2, 1]]))
KEY = "ab" * 32


@pytest.fixture(autouse=True)
def programs(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "mfjax/programs"


@pytest.fixture
def work():
    """The stages of making a program that have run since the list was last cleared."""
    stages = []

    def listener(event, duration, **_):
        stages.extend(stage for stage in ("trace", "backend_compile") if stage in event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield stages
    jax.monitoring.unregister_event_duration_listener(listener)


def best(count=3, forecast=MODES):
    """A new wrapper has nothing in memory, as in a new process."""
    return stored_jit(order_modes, static_argnums=(1, 2))(forecast, "probability", count).tolist()


def largest(programs):
    return max(programs.iterdir(), key=os.path.getsize)


def test_calls_that_trace_alike_share_one_program(work):
    best(3)
    work.clear()
    assert best(None) == [[1, 2, 0]]
    assert set(work) == {"trace"}


def test_our_own_function_is_neither_traced_nor_compiled_again(work):
    settings = dict(jax.config.values)
    assert best() == [[1, 2, 0]]
    assert set(work) == {"trace", "backend_compile"}
    work.clear()
    assert best() == [[1, 2, 0]]
    assert not work
    assert settings.items() <= jax.config.values.items()


def test_static_arguments_shapes_and_settings_each_have_their_program(programs):
    assert best(3) == [[1, 2, 0]]
    assert best(1) == [[1]]
    assert best(1, jax.tree.map(lambda x: x[:, ::2], MODES)) == [[1]]
    with jax.default_matmul_precision("highest"):
        best(1)
    assert len(list(programs.iterdir())) == 2 * 4  # Each has a shortcut.


def test_a_users_code_is_traced_again_so_that_a_change_shows(work):
    def scaled(factor):
        return stored_jit(lambda x: x * np.full(500, factor, np.float32))(np.float32(1))[0].item()

    assert (scaled(2), scaled(3)) == (2, 3)
    work.clear()
    stored_jit(lambda x: x * np.full(500, 2, np.float32))(np.float32(1))
    assert set(work) == {"trace"}


def test_a_program_that_jax_has_cached_too_still_runs(programs):
    name = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, 0)
    try:
        best()
        largest(programs).unlink()
        assert best() == best() == [[1, 2, 0]]
    finally:
        jax.config.update(name, before)


def test_it_can_be_transformed_and_can_call_back():
    square = stored_jit(lambda x: x**2)
    assert jax.grad(square)(3.0) == 6
    for shift in (1, 2):
        add = functools.partial(np.add, np.float32(shift))
        assert (
            stored_jit(lambda x, add=add: jax.pure_callback(add, x, x))(jnp.ones(())) == 1 + shift
        )


def test_keys_refuse_what_they_cannot_vouch_for(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Mine:
        width: int = 1

    window = Window(history_s=1, future_s=2, rate_hz=2)
    values = (window, dataclasses.replace(window, rate_hz=4), 1, 1.0, True, "1", (1,), [1])
    assert len({keys.of_call(interpolate, value) for value in values}) == len(values)
    for value in (Mine(), Mine, best, object(), (functools.partial(best),)):
        with pytest.raises(keys.UnknownCodeError):
            keys.of_call(interpolate, value)
    before = keys.of_call(interpolate)
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert keys.of_call(interpolate) != before


def test_source_that_changed_after_its_import_gives_no_key(monkeypatch):
    monkeypatch.setattr(_lazy, "IMPORTED_AT_S", 0)
    with pytest.raises(keys.UnknownCodeError):
        keys._source_digest.__wrapped__()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"?"])
@pytest.mark.parametrize("files", [1, 2])
def test_a_damaged_program_is_made_again_and_replaced(programs, work, damage, files):
    best()
    for path in sorted(programs.iterdir(), key=os.path.getsize)[-files:]:
        path.write_bytes(damage(path.read_bytes()))
    assert best() == [[1, 2, 0]]
    work.clear()
    best()
    assert not work


def test_a_sound_file_that_is_no_program_costs_time_only(programs):
    best()
    folder.write(largest(programs).name, pickle.dumps("something else"))
    assert best() == [[1, 2, 0]]


def test_a_cache_that_cannot_be_made_or_written_costs_time_only(programs, monkeypatch):
    programs.parent.write_text("a file in the way")
    assert best() == [[1, 2, 0]]
    assert folder.for_jax() is None
    programs.parent.unlink()

    def refuse(*args, **kwargs):
        raise OSError("Read-only file system")

    monkeypatch.setattr(os, "replace", refuse)
    assert best() == [[1, 2, 0]]
    assert not list(programs.iterdir())


def test_it_can_be_turned_off(programs, monkeypatch):
    monkeypatch.setenv("MFJAX_NO_CACHE", "1")
    assert best() == [[1, 2, 0]]
    assert not programs.parent.exists()


def test_nothing_is_read_that_another_user_could_have_written(programs, monkeypatch):
    folder.write(KEY, b"program")
    for path, mode in ((programs, 0o700), (programs / KEY, 0o600)):
        assert folder.read(KEY) == b"program"
        for others in (0o020, 0o002):
            path.chmod(mode | others)
            assert folder.read(KEY) is None
        path.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: programs.stat().st_uid + 1)
    assert folder.read(KEY) is None


def test_what_was_used_longest_ago_makes_room_and_other_files_stay(programs, monkeypatch):
    monkeypatch.setattr(folder, "MAX_BYTES", 2500)
    first, second, third = (letter * 64 for letter in "abc")
    for time_s, key in enumerate((first, second)):
        folder.write(key, bytes(1000))
        os.utime(programs / key, (time_s, time_s))
    (programs / "notes.txt").write_bytes(bytes(5000))
    folder.read(first)
    folder.write(third, bytes(1000))
    assert {path.name for path in programs.iterdir()} == {first, third, "notes.txt"}


def test_a_result_is_worked_out_once_for_what_it_depends_on():
    answers = iter(range(9))
    found = [stored_result(answers.__next__, each) for each in ("a", "b", "a", best, best)]
    assert found == [0, 1, 0, 2, 3]


@pytest.mark.parametrize("name", ["general-small", "nuscenes-small", "constant-velocity"])
def test_the_programs_of_shipped_models_are_found_without_tracing(name, monkeypatch):
    def found(key):
        raise FileExistsError

    monkeypatch.setattr(keys, "of_traced", None)
    monkeypatch.setattr(folder, "read", found)
    with jax.default_matmul_precision("high"), pytest.raises(FileExistsError):  # Not in memory.
        mfjax.load(name)(np.zeros((5, 2)))


def test_a_stored_program_that_calls_lapack_runs_in_a_new_process():
    """Orthogonal initialisers call it, so every second training of an LSTM would crash."""
    program = (
        "import numpy; from mfjax._programs.jit import stored_jit; "
        "from mfjax.meta.last_layer import _qr; "
        "print(stored_jit(_qr)(2 * numpy.eye(3, dtype='f4'))[1].sum())"
    )
    for _ in range(2):
        assert subprocess.check_output([sys.executable, "-c", program], text=True) == "6.0\n"
