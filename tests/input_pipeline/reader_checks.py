"""What must hold for every reader."""

import numpy as np

from input_pipeline.features.batch import Example, build_batch
from input_pipeline.features.spec import FeatureSpec, NeighbourSpec, RasterSpec
from input_pipeline.geometry import as_complex, wrap_angle
from input_pipeline.scene import IS_MOTORISED
from tests.helpers import assert_identical


def position(scene, track_id, frame):
    return scene.tracks.xy_m[scene.tracks.ids.index(track_id), frame]


def target_ids(scene, frame=None):
    return [scene.tracks.ids[agent] for agent, at in scene.targets if frame in (None, at)]


def links(road_map):
    lanes = road_map.lanes
    return {(lanes.ids[lane], lanes.ids[ahead]) for lane, ahead in lanes.successors}


def assert_same_inputs(scene, rewritten, track_id, frame, benchmark):
    """Compares the inputs from two files that differ only after `frame`."""
    raster = RasterSpec(resolution_m=0.5)
    spec = FeatureSpec(window=benchmark.window, neighbours=NeighbourSpec(), raster=raster)
    batches = [
        build_batch([Example(each, each.tracks.ids.index(track_id), frame)], spec, with_future=True)
        for each in (scene, rewritten)
    ]
    assert not np.array_equal(batches[0].future.xy_m, batches[1].future.xy_m)
    assert_identical(batches[0].inputs, batches[1].inputs)


def assert_heading_follows_motion(scenes, steps=5, brisk_mps=3.0):
    """Vehicles that move briskly go where they point, at the speed that they report."""
    errors_rad, speed_ratios = [], []
    for scene in scenes:
        tracks, points_m = scene.tracks, as_complex(scene.tracks.xy_m)
        velocity_mps = (points_m[:, steps:] - points_m[:, :-steps]) / (
            scene.time_s[steps:] - scene.time_s[:-steps]
        )
        is_brisk = (
            tracks.valid[:, steps:] & tracks.valid[:, :-steps] & (abs(velocity_mps) > brisk_mps)
        )
        is_brisk &= IS_MOTORISED[tracks.classes, None]
        turn_rad = np.angle(velocity_mps) - tracks.heading_rad[:, :-steps]
        errors_rad += list(abs(wrap_angle(turn_rad))[is_brisk])
        if tracks.speed_mps is not None:
            speed_ratios += list(
                tracks.speed_mps[:, steps:][is_brisk] / abs(velocity_mps[is_brisk])
            )
    assert len(errors_rad) > 10
    assert np.degrees(np.median(errors_rad)) < 4
    assert np.degrees(np.percentile(errors_rad, 80)) < 15
    assert not speed_ratios or abs(np.median(speed_ratios) - 1) < 0.1
