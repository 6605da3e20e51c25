"""Published layouts of tables, written from traffic whose true motion is known."""

import numpy as np
import pyproj

from benchmarks.generated_recordings import (
    GENERATED,
    Traffic,
)
from input_pipeline.geometry import as_complex
from input_pipeline.readers import open_source
from input_pipeline.scene import AgentClass

CAR, TRUCK, PEDESTRIAN = AgentClass.CAR, AgentClass.TRUCK, AgentClass.PEDESTRIAN


def written(folder, name, tracks=3, **timing):
    own = GENERATED[name]
    traffic = Traffic.of(tracks, own.rate_hz, own.heading_rad, **timing)
    return own.write(folder, traffic), traffic


def scenes_of(format, path, **options):
    source = open_source(format, path, **options)
    return [scene for split in source.splits for scene in source.scenes(split)]


def assert_is_the_traffic(scene, traffic, start_s, origin_m=0):
    tracks = scene.tracks
    agents, frames = np.nonzero(tracks.valid)
    numbers = np.array(tracks.ids, int)[agents]
    true_m = origin_m + traffic.centre_m(numbers, scene.time_s[frames] - start_s)
    np.testing.assert_allclose(as_complex(tracks.xy_m)[tracks.valid], true_m, rtol=0, atol=1e-3)
    turns = np.exp(1j * (tracks.heading_rad[tracks.valid] - traffic.heading_rad))
    np.testing.assert_allclose(turns, 1, atol=1e-3)
    np.testing.assert_array_equal(tracks.classes[agents], np.where(numbers % 2, TRUCK, CAR))
    true_sizes_m = np.where(numbers[:, None] % 2, (7.1, 2.4), (5, 1.8))
    np.testing.assert_allclose(tracks.size_m[tracks.valid], true_sizes_m, atol=1e-3)


def from_utm(zone, east_m, north_m):
    projection = pyproj.Proj(proj="utm", zone=zone, ellps="WGS84")
    return lambda x, y: projection(x + east_m, y + north_m, inverse=True)


NULL_ISLAND = from_utm(31, 166_021.4431, 0)
