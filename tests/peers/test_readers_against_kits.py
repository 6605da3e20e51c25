"""The readers beside av2, commonroad-io and l5kit, which run in a venv of their own."""

import json
import subprocess
from pathlib import Path

import numpy as np

from input_pipeline.geometry import wrap_angle
from input_pipeline.readers import commonroad
from input_pipeline.readers.argoverse2 import scenarios as argoverse2
from input_pipeline.readers.lyft.scenes import read_scene
from input_pipeline.readers.lyft.semantic_map import read_semantic_map
from tests.input_pipeline import reader_checks as checks
from tests.input_pipeline.written_files import write_lyft_map

HERE = Path(__file__).parent


def kit_readings(kit, *paths):
    command = [HERE.parents[1] / ".venv-kits/bin/python", HERE / "kit_readings.py", kit, *paths]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def assert_same_tracks(tracks, theirs, every=1):
    assert set(tracks.ids) == set(theirs)
    for agent, name in enumerate(tracks.ids):
        frames, x_m, y_m, heading_rad, *speed_mps = np.array(theirs[name]).T
        frames = frames.astype(int)
        np.testing.assert_array_equal(every * np.flatnonzero(tracks.valid[agent, ::every]), frames)
        np.testing.assert_allclose(tracks.xy_m[agent, frames].T, [x_m, y_m], rtol=0, atol=1e-9)
        assert abs(wrap_angle(tracks.heading_rad[agent, frames] - heading_rad)).max() < 1e-5
        if speed_mps:
            np.testing.assert_allclose(abs(tracks.speed_mps[agent, frames]), *speed_mps, atol=1e-9)


def assert_same_graph(road_map, theirs):
    ids = set(road_map.lanes.ids)
    assert ids == set(theirs["lanes"])
    assert checks.links(road_map) == {(str(a), str(b)) for a, b in theirs["links"] if str(b) in ids}


def assert_same_rings(polygons, theirs):
    for ring_m, their_ring_m in zip(polygons.rings, theirs, strict=True):
        np.testing.assert_allclose(ring_m, their_ring_m, rtol=0, atol=1e-5)


def distances_m(points_m, line_m):
    starts_m, steps_m = line_m[:-1], np.diff(line_m, axis=0)
    offsets_m = np.array(points_m)[:, None] - starts_m
    shares = ((offsets_m * steps_m).sum(-1) / (steps_m**2).sum(-1)).clip(0, 1)
    return np.linalg.norm(offsets_m - shares[..., None] * steps_m, axis=-1).min(axis=1)


def test_argoverse2(argoverse2_root):
    paths = sorted(argoverse2_root.rglob("*.parquet"))
    for path, theirs in zip(paths, kit_readings("argoverse2", *paths), strict=True):
        scene = argoverse2.read_scenario(path)
        assert_same_tracks(scene.tracks, theirs["tracks"])
        assert checks.target_ids(scene) == [theirs["focal"]]
        scored = checks.target_ids(argoverse2.read_scenario(path, "scored"))
        assert set(scored) == set(theirs["scored"])
        assert_same_graph(scene.road_map, theirs)
        assert_same_rings(scene.road_map.drivable_area, theirs["areas"])
        # The kit averages the boundaries, where the reader takes the file's own centreline.
        lanes = scene.road_map.lanes
        for name, line_m in zip(lanes.ids, lanes.centrelines, strict=True):
            assert distances_m(theirs["lanes"][name], line_m).max() < 0.25


def test_commonroad(commonroad_root):
    # The kit reads every time step of the older protobuf as 0, so its XML twin stands in.
    older = "USA_Lanker-1_11_T-1"
    paths = [path for path in sorted(commonroad_root.glob("formats/*")) if path.stem != older]
    paths += [commonroad_root / f"ngsim/{older}.xml", min(commonroad_root.glob("test/*.xml"))]
    for path, theirs in zip(paths, kit_readings("commonroad", *paths), strict=True):
        scene = commonroad.read_scenario(path)
        assert_same_tracks(scene.tracks, theirs["tracks"], every=2 if "A9" in path.name else 1)
        assert_same_graph(scene.road_map, theirs)
        lanes = scene.road_map.lanes
        for name, line_m in zip(lanes.ids, lanes.centrelines, strict=True):
            np.testing.assert_allclose(line_m, theirs["lanes"][name])


def test_lyft(lyft_root):
    store = lyft_root / "single_scene.zarr"
    scene, (theirs,) = read_scene(store, 0), kit_readings("lyft", store)
    assert_same_tracks(scene.tracks, theirs["tracks"])
    targets = [[scene.tracks.ids[agent], frame] for agent, frame in scene.targets.tolist()]
    assert sorted(targets) == sorted(theirs["targets"])


def test_lyft_map(lyft_root, tmp_path):
    paths = write_lyft_map(tmp_path / "semantic_map.pb"), lyft_root / "meta.json"
    roads, (theirs,) = read_semantic_map(*paths), kit_readings("lyft_map", *paths)
    assert checks.links(roads) == set(map(tuple, theirs["links"]))
    assert_same_rings(roads.drivable_area, theirs["areas"])
    assert_same_rings(roads.crossings, theirs["crossings"])
