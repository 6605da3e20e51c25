import numpy as np
import pandas as pd
import pytest

from input_pipeline.errors import InputError
from input_pipeline.readers.table import read_scenes
from tests.input_pipeline.track_tables import saved
from tests.input_pipeline.written_layouts import CAR, TRUCK, written


def test_highd_is_unmirrored_and_has_its_markings_as_a_map(tmp_path):
    path, _ = written(tmp_path, "highD", tracks=1, seconds=2)
    (scene,) = read_scenes(path)
    assert scene.tags == {"location": "location3", "y_axis": "down"}
    lanes = scene.road_map.lanes.centrelines
    leftward = {line[0, 1]: line[0, 0] > line[-1, 0] for line in lanes}
    assert leftward == {30: True, 26: True, 22: True, 18: True, 10: False, 6: False}
    assert scene.tracks.xy_m[0, -1, 1] == pytest.approx(30)

    own = '{"type": "LineString", "coordinates": [[50, -30], [-50, -30]]}'
    (scene,) = read_scenes(path, map=saved(tmp_path, own, "lanes.geojson"))
    np.testing.assert_array_equal(scene.road_map.lanes.centrelines[0], [(50, 30), (-50, 30)])


def test_ids_saved_as_floats_still_find_their_classes_below_a_row_of_dashes(tmp_path):
    path, _ = written(tmp_path, "inD", tracks=2, seconds=2)
    header, *rows = pd.read_csv(path).astype(float).to_csv(index=False).splitlines(True)
    path.write_text("".join([header, "-," * header.count(",") + "-\n", *rows]))
    assert read_scenes(path)[0].tracks.classes.tolist() == [CAR, TRUCK]


def test_levelx_without_its_meta_files_asks_for_what_they_hold(tmp_path, caplog):
    path, _ = written(tmp_path, "inD", seconds=1)
    for meta in path.parent.glob("*Meta.csv"):
        meta.unlink()
    with pytest.raises(InputError, match="--unit time=25Hz"):
        read_scenes(path)
    assert read_scenes(path, units={"time": "25Hz"})[0].tracks.classes.tolist() == [0] * 3
    assert "no tracksMeta file" in caplog.text
