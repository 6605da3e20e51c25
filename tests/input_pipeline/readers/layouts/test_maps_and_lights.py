import numpy as np
import pytest

from benchmarks.generated_recordings import (
    GENERATED,
)
from input_pipeline.errors import InputError
from input_pipeline.readers import open_source
from input_pipeline.readers.table import read_scenes
from input_pipeline.traffic_lights import LightState
from tests.input_pipeline.track_tables import lanelet, saved
from tests.input_pipeline.written_layouts import NULL_ISLAND, from_utm, scenes_of, written


def from_tafs_mercator(x, y):
    radius_m, start = 6378137 * np.cos(np.radians(49)), np.arcsinh(np.tan(np.radians(49)))
    return 8.4 + np.degrees(x / radius_m), np.degrees(np.arctan(np.sinh(start + y / radius_m)))


AACHEN = from_utm(32, 293_500, 5_629_700)


@pytest.mark.parametrize(
    ("name", "file", "to_degrees"),
    [
        ("INTERACTION", "maps/Street.osm", NULL_ISLAND),
        ("INTERACTION", "maps/Street.osm", from_tafs_mercator),
        ("SinD", "Town/any name.osm", NULL_ISLAND),
        ("inD", "lanelets/location2.osm", AACHEN),
        ("inD", "maps/lanelet2/2_site.osm", AACHEN),
        ("inD", "maps/lanelets/02_site/location2.osm", AACHEN),
    ],
)
def test_the_map_is_found_and_placed(tmp_path, name, file, to_degrees):
    path, _ = written(tmp_path, name, tracks=1)
    map_file = saved(tmp_path, lanelet(to_degrees), file)
    if name != "SinD":
        saved(map_file.parent, "<osm/>", "location1.osm")
    if to_degrees is from_tafs_mercator:
        saved(path.parent, "id,originLat,originLon\n001,50,9\n000,49,8.4\n", "meta_data.csv")
    found = [*read_scenes(path), *scenes_of(GENERATED[name].format, tmp_path, val_share=0)]
    moved = map_file.rename(tmp_path / "users.osm")
    for scene in (*found, *read_scenes(path, map=moved)):
        line_m = scene.road_map.lanes.centrelines[0]
        np.testing.assert_allclose(line_m[[0, -1]], [(0, 30), (100, 30)], atol=1e-3)


def test_a_damaged_map_that_was_not_asked_for_stops_only_the_named_format(tmp_path, caplog):
    path, _ = written(tmp_path, "INTERACTION")
    saved(tmp_path, "<osm><node", "maps/Street.osm")
    assert not read_scenes(path)[0].road_map.layers
    assert "Street.osm" in caplog.text
    with pytest.raises(InputError, match=r"Street\.osm"):
        open_source("interaction", tmp_path)


@pytest.mark.parametrize(
    ("name", "file", "text"),
    [
        (
            "INTERACTION",
            "signal_phases_000.csv",
            "signal_group_id,timestamp_ms,movement_state\n4,0,STOP_AND_REMAIN\n"
            "4,1000,PROTECTED_MOVEMENT_ALLOWED\n",
        ),
        (
            "SinD",
            "TrafficLight_1.csv",
            "RawFrameID,timestamp(ms),Traffic light 1\n1,,0\n9,950.5,1\n",
        ),
        (
            "DLR",
            "../traffic_lights/traffic-lights_230924.csv",
            "timestamp,id,state\n2023-09-24 14:00:00+02:00,4,3\n2023-09-24 12:00:01+00:00,4,5\n",
        ),
    ],
)
def test_lights_turn_green_on_the_tracks_clock(tmp_path, name, file, text):
    path, traffic = written(tmp_path, name, tracks=1)
    saved(path.parent, text, file)
    for format in (GENERATED[name].format, "csv"):
        (scene,) = scenes_of(format, tmp_path if format != "csv" else path, val_share=0)
        expected = np.where(traffic.time_s < 1, LightState.RED, LightState.GREEN)
        np.testing.assert_array_equal(scene.traffic_lights.states, [expected])
