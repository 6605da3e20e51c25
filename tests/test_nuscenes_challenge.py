"""Known figures on all of the challenge's targets, as AgentFormer extracted them."""

import numpy as np
import pytest

import mfjax
from mfjax.metrics.off_road import is_drivable


def assert_figures(result, min_ade, min_fde, miss_rate, off_road_rate):
    found = [result[f"{name}_5"] for name in ("min_ade", "min_fde", "miss_rate")]
    assert found == pytest.approx([min_ade, min_fde, miss_rate], abs=1e-4)
    assert result["off_road_rate"] == pytest.approx(off_road_rate, abs=1e-3)
    assert result["examples"] == 9041


@pytest.mark.parametrize(
    ("split", "scenes", "examples", "boston"),
    [("train", 475, 32186, 19629), ("val", 138, 9041, 5138)],
)
def test_counts(challenge, split, scenes, examples, boston):
    found = mfjax.inspect(challenge.path)["splits"][split]
    assert (found["scenes"], found["examples"]) == (scenes, examples)
    assert challenge.select(split, "location=boston*").num_examples == boston


def test_tracks_lie_on_the_road_and_move_along_their_heading(challenge):
    on_road, alignments = [], []
    for scene in challenge.select("val"):
        tracks = scene.tracks
        on_road += is_drivable(scene.road_map, tracks.xy_m[tracks.valid]).tolist()
        dx, dy = np.diff(tracks.xy_m, axis=1).transpose(2, 0, 1)
        moving = tracks.valid[:, 1:] & tracks.valid[:, :-1] & (np.hypot(dx, dy) > 1)
        alignments += np.cos(np.arctan2(dy, dx) - tracks.heading_rad[:, 1:])[moving].tolist()
    assert (sum(on_road), len(on_road)) == (19_941, 19_972)
    assert np.mean(alignments) > 0.98


@pytest.mark.parametrize(
    ("model", "figures"),
    [
        ("constant-velocity", (4.7108, 11.3564, 0.9165, 0.139)),
        ("physics-oracle", (3.8435, 9.3354, 0.8871, 0.113)),
    ],
)
def test_baselines(challenge, model, figures):
    assert_figures(mfjax.evaluate(model, data=challenge.path, split="val"), *figures)


def test_agentformers_own_forecasts(challenge, challenge_root):
    file = challenge_root / "agentformer_val_predictions.csv"
    assert_figures(
        mfjax.score(file, data=challenge.path, split="val"), 1.8555, 3.8883, 0.7885, 0.163
    )


def test_a_recording_is_recognised_across_formats(challenge, mini):
    native = {*mini.select("mini_train").targets_digests, *mini.select("mini_val").targets_digests}
    shared = [e.id for e in challenge.select("val").entries.values() if e.targets_digest in native]
    assert shared == ["scene-0103", "scene-0553", "scene-0796", "scene-0916"]
