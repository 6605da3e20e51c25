"""A site's memory, against the tracks themselves."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from input_pipeline.geometry import as_complex
from input_pipeline.sites import memory as memories
from input_pipeline.sites.memory import SiteMemory
from input_pipeline.sites.replay import follows, replayed
from input_pipeline.sites.sightings import PAST_TICKS, Targets
from tests.watched_sites import corner


def precedents(scene):
    return replayed(SiteMemory(), scene, Targets.of(scene))


def moved_after(scene, time_s, shift_m):
    xy_m = scene.tracks.xy_m + shift_m * (scene.time_s > time_s)[:, None]
    return dataclasses.replace(scene, tracks=dataclasses.replace(scene.tracks, xy_m=xy_m))


@pytest.mark.parametrize("rate_hz", [2, 2.5, 10, 25])
def test_a_moment_holds_where_its_track_really_went(rate_hz):
    memory, truth = SiteMemory(), corner(40, rate_hz=2)
    memory.watch(corner(40, rate_hz=rate_hz, every_s=2), 40)
    whole = memory.moments[(memory.moments["known"] == 12) & (memory.moments["tick"] % 40 > 3)]
    assert len(whole) > 100
    for moment in whole:
        true_m = as_complex(truth.tracks.xy_m)[moment["track"], moment["tick"] :][:13]
        kept_m = moment["origin_m"] + np.append(0, moment["path_m"][PAST_TICKS:])
        np.testing.assert_allclose(kept_m, true_m, atol=0.12)  # The chord of a step of 0.4 s.


def test_the_precedents_are_the_nearest_moments_of_different_tracks():
    scene, memory = corner(400, rate_hz=2), SiteMemory()
    targets = Targets.of(scene)
    targets = targets.at(targets.time_s == 390)
    memory.watch(scene, 390)
    assert 0 < memory.indexed < len(memory.moments)  # Both trees are searched.
    found, ripe = memory.precedents(targets), memory.moments[memory.moments["tick"] <= 778]
    keys = memories._keys(ripe["origin_m"], ripe["velocity_mps"])
    for row, key in enumerate(memories._keys(targets.origin_m, targets.velocity_mps)):
        nearest = ripe[np.linalg.norm(keys - key, axis=1).argsort()]
        firsts = np.sort(np.unique(nearest["track"], return_index=True)[1])[:12]
        np.testing.assert_allclose(found.age_s[row], 390 - nearest["tick"][firsts] / 2)


@settings(max_examples=10)
@given(st.floats(5, 30), st.sampled_from([2.5, 10]))
def test_nothing_after_a_present_changes_its_precedents(time_s, rate_hz):
    scene = corner(40, rate_hz=rate_hz, every_s=2)
    is_before = scene.time_s[scene.targets[:, 1]] <= time_s
    own, other = precedents(scene), precedents(moved_after(scene, time_s, 1.0))
    for mine, theirs in zip(own, other, strict=True):
        np.testing.assert_array_equal(mine[is_before], theirs[is_before])
    assert not np.array_equal(own.path_m, other.path_m)


def test_turning_and_shifting_a_site_changes_no_precedent():
    scene = corner(40)
    for own, other in zip(precedents(scene), precedents(scene.moved(2, (6e5, 5e6))), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-4)


def test_a_track_that_leaps_is_two_road_users():
    memory = SiteMemory()
    memory.watch(moved_after(corner(40), 20.2, 30.0), 40)
    assert abs(np.diff(memory.moments["path_m"][:, PAST_TICKS:])).max() < 3


def test_the_oldest_moments_are_forgotten(monkeypatch):
    monkeypatch.setattr(memories, "MAX_MOMENTS", 200)
    monkeypatch.setattr(memories, "_UNINDEXED", 50)
    scene, memory = corner(200, rate_hz=2), SiteMemory()
    found = replayed(memory, scene, Targets.of(scene))
    assert memory.forgotten > 1500 and len(memory._room) < 400 and len(memory.ids) <= 6
    assert found.age_s.max() < 35 and found.valid[-1].sum() >= 3


def test_a_part_follows_an_earlier_one_of_its_own_recording():
    first, second = corner(30), corner(60, 30.1)
    assert follows(second, first)
    assert not follows(first, second) and not follows(first, first)
    assert not follows(corner(60, 30.1, tags={"recording": "another"}), first)
    assert not follows(*(corner(t + 30, t, tags={"location": "city"}) for t in (30.1, 0)))
