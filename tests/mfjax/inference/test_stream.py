import contextlib
import datetime
import gc
import logging
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mfjax
from input_pipeline.errors import InputError


@pytest.fixture(scope="module")
def constant_velocity():
    return mfjax.load("constant-velocity")


def traffic(frames, rate_hz, seed=0, agents=12):
    """Returns curving tracks on a clock that jitters, which come and go. The first stops."""
    rng, parts = np.random.default_rng(seed), []
    time_s = (np.arange(frames) + rng.uniform(-0.1, 0.1, frames)) / rate_hz
    for agent in range(agents):
        first, last = np.sort(rng.choice(frames, 2, replace=False)) if agent else (0, frames)
        seen_s = time_s[first:last]
        turn_rad = rng.uniform(0, 6) + 0.1 * (seen_s if agent else np.minimum(seen_s, 3))
        point_m = complex(*rng.uniform(-20, 20, 2)) + 60 * np.exp(1j * turn_rad)
        kind = ("car", "bicycle", "truck")[agent % 3]
        columns = {"time": seen_s, "track_id": f"n{agent}", "type": kind}
        parts.append(pd.DataFrame({**columns, "x": point_m.real + 5e5, "y": point_m.imag + 5e6}))
    return pd.concat(parts, ignore_index=True)


@contextlib.contextmanager
def counting_compilations():
    events = []

    def listener(event, duration, **_):
        if "/compile/" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@pytest.mark.parametrize(("frames", "rate_hz"), [(60, 10), (90, 2)])
def test_it_gives_what_the_table_so_far_gives(tiny_run, frames, rate_hz):
    model, table = mfjax.load(tiny_run), traffic(frames, rate_hz)
    stream = model.stream()
    for number, (time_s, frame) in enumerate(table.groupby("time")):
        if number % 8 != 1:
            stream.observe(frame)
            continue
        live, whole = stream.update(frame), model(table, at=time_s)
        assert set(live.track_ids) == set(frame.track_id)
        pd.testing.assert_frame_equal(live.to_pandas(), whole.to_pandas(), rtol=0, atol=1e-6)


def test_nothing_compiles_as_agents_come_and_go(tiny_run, monkeypatch):
    monkeypatch.setenv("MFJAX_NO_CACHE", "1")  # A program that is loaded would go uncounted.
    with counting_compilations() as events:
        stream = mfjax.load(tiny_run).at_rate(7).stream()
    assert events  # So the listener works.
    with counting_compilations() as events:
        for number, count in enumerate([1, 20, 3, 0, 70, 64, 2, 0, 130, 5]):
            xy_m = np.arange(count)[:, None] * [0, 4] + [number, 0]
            assert stream.update(xy_m, number / 10).xy_m.shape == (count, 10, 42, 2)
    assert not events


@pytest.mark.slow
def test_nor_does_anything_compile_while_it_adapts(tiny_run):
    model = mfjax.load(tiny_run)
    streams = model.stream(), model.with_adaptation(2, support="agent", online=True).stream()
    with counting_compilations() as events:
        for _, frame in traffic(20, rate_hz=2).groupby("time"):
            plain, adapted = (stream.update(frame) for stream in streams)
    assert not events
    assert abs(adapted.xy_m - plain.xy_m).max() > 1e-3


def test_memory_does_not_grow_although_every_agent_is_new(constant_velocity):
    stream = constant_velocity.stream()

    def held_bytes_after(seconds):
        for second in seconds:
            ids = [f"{second}-{place}" for place in range(50)]
            stream.observe({"id": ids, "x": np.arange(50.0), "y": np.ones(50)}, 4 * second)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = held_bytes_after(range(15)), held_bytes_after(range(15, 35))
    finally:
        tracemalloc.stop()
    assert late - early < 25_000  # Those 1,000 rows and their ids take over 75,000.


NOON = datetime.datetime(2024, 5, 1, 12)


@pytest.mark.parametrize(
    ("options", "frame"),
    [
        ({}, lambda t, x: (np.array([[x, 2], [np.nan, np.nan]]), t)),
        ({}, lambda t, x: ([(x, 2)], np.datetime64(NOON + datetime.timedelta(seconds=t)))),
        ({}, lambda t, x: ({"id": [0], "x": [x], "y": [2]}, NOON + datetime.timedelta(seconds=t))),
        ({}, lambda t, x: (pl.DataFrame({"timestamp_ms": 1000 * t, "id": 0, "x": x, "y": 2}),)),
        ({}, lambda t, x: (pd.DataFrame({"x": [x], "y": [2]}).rename_axis("track_id"), t)),
        (
            {"columns": {"x": "east"}, "units": {"x": "cm", "time": "ms"}},
            lambda t, x: ({"id": [0], "east": [100 * x], "y": [200]}, 1000 * t),
        ),
    ],
)
def test_frames_of_every_kind_continue_a_straight_track(constant_velocity, options, frame):
    stream = constant_velocity.stream(**options)
    for step in range(11):
        forecast = stream.update(*frame(step / 10, 0.8 * step))
    assert forecast.track_ids == ("0",)
    np.testing.assert_allclose(forecast.xy_m[0, 0, -1], [8 * 7, 2], atol=1e-3)


def test_a_column_may_come_and_go(constant_velocity):
    stream = constant_velocity.stream()
    stream.update({"id": [1], "x": [0], "y": [0], "type": ["bus"], "heading": [0.0]}, 0)
    scene = stream.observe({"id": [1], "x": [4], "y": [0], "length": [11]}, 0.5)
    assert scene.tracks.classes[0] == mfjax.AgentClass.BUS
    assert scene.tracks.size_m[0, -1, 0] == 11


@pytest.mark.parametrize(
    "nobody", [None, [], {}, pd.DataFrame(), {"id": [1], "x": [np.nan], "y": [np.nan]}]
)
def test_an_empty_frame_gives_an_empty_forecast_and_tracks_outlast_it(constant_velocity, nobody):
    stream = constant_velocity.stream()
    assert stream.update(nobody, -1).xy_m.shape == (0, 1, 12, 2)
    stream.update([(0, 0)], 0)
    assert len(stream.update(nobody, 0.25).to_polars()) == 0
    np.testing.assert_allclose(stream.update([(5, 0)], 0.5).xy_m[0, 0, 0], [10, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("frame", "time_s", "reason"),
    [
        ([(1, 0)], 0, "already at 0 s"),
        ([(1, 0)], None, "does not tell its time"),
        ([(1, 0)], np.nan, "time is"),
        ([(1, 0)], [1, 2], "one number or date"),
        ([(1, 0)], 100, "may not be in seconds"),
        ([(1, 0, 0)], 1, r"shape \(1, 3\)"),
        ([(np.inf, 0)], 1, "finite"),
        ({"id": [0, 0], "x": [1, 2], "y": [0, 0]}, 1, "two positions"),
        ({"id": [0], "x": [1]}, 1, "no column named y"),
        ({"id": [0], "x": [1], "y": [0], "scene": ["other"]}, 1, "follows one scene"),
        (np.zeros((5001, 2)), 1, "past the limit"),
    ],
)
def test_a_bad_frame_is_refused_and_leaves_no_trace(constant_velocity, frame, time_s, reason):
    stream = constant_velocity.stream()
    stream.update([(0, 0)], 0)
    with pytest.raises(InputError, match=reason):
        stream.update(frame, time_s)
    np.testing.assert_allclose(stream.update([(5, 0)], 0.5).xy_m[0, 0, 0], [10, 0], atol=1e-4)


def test_a_refused_frame_sets_the_unit_of_neither_time_nor_the_map(constant_velocity, tmp_path):
    road = tmp_path / "road.geojson"
    road.write_text('{"type": "LineString", "coordinates": [[0, 0], [50, 0]]}')
    stream = constant_velocity.stream(road)
    stream.update(None, 1)
    with pytest.raises(InputError, match="already at 1 s"):
        stream.update({"timestamp_ms": [500], "id": [0], "x_ft": [0], "y_ft": [0]})
    scene = stream.observe([(0, 0)], 2000)
    assert scene.time_s[-1] == 2000
    assert scene.road_map.lanes.centrelines[0].tolist() == [[0, 0], [50, 0]]


def test_an_empty_frames_time_has_the_unit_of_the_frames_before(constant_velocity):
    stream = constant_velocity.stream()
    stream.observe({"timestamp_ms": [500], "id": [0], "x": [0], "y": [0]})
    assert stream.observe(None, 600).time_s[-1] == 0.6


def test_a_reused_id_starts_afresh_and_oddities_are_told_once(constant_velocity, caplog):
    stream = constant_velocity.stream()
    with caplog.at_level(logging.WARNING):
        for step, xy_m in enumerate([(0, 0), (5, 0), (900, 0), (900, 3)]):
            frame = {"id": [7], "x": xy_m[:1], "y": xy_m[1:], "type": ["hovercraft"]}
            forecast = stream.update(frame, step / 2)
    np.testing.assert_allclose(forecast.xy_m[0, 0, 0], [900, 6], atol=1e-4)
    assert forecast.scene.tracks.valid.sum() == 2
    assert (caplog.text.count("hovercraft"), caplog.text.count("starts afresh")) == (1, 1)


def test_a_missing_map_is_refused_before_the_first_frame(constant_velocity, tmp_path):
    with pytest.raises(mfjax.InputError, match=r"missing\.osm: no such file"):
        constant_velocity.stream(map=tmp_path / "missing.osm")
