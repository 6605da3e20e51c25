import numpy as np
import pytest

from input_pipeline.errors import InputError
from input_pipeline.readers.table import read_scenes
from tests.input_pipeline.reader_checks import target_ids
from tests.input_pipeline.track_tables import saved
from tests.input_pipeline.written_layouts import (
    CAR,
    PEDESTRIAN,
    assert_is_the_traffic,
    scenes_of,
    written,
)


def test_a_folder_of_csv_may_be_a_run_of_sumo(tmp_path):
    path, traffic = written(tmp_path, "SUMO as XML")
    assert_is_the_traffic(*scenes_of("csv", tmp_path, val_share=0), traffic, 0)
    path.unlink()
    with pytest.raises(InputError, match=r"is called \*\.csv, .* like another table"):
        scenes_of("csv", tmp_path)


def fcd(*steps):
    body = "".join(f'<timestep time="{n}">{step}</timestep>\n' for n, step in enumerate(steps))
    return f"<fcd-export>\n{body}</fcd-export>"


def test_sumos_persons_are_pedestrians_unless_they_ride(tmp_path):
    steps = [
        f'<vehicle id="0" x="{10 * n}" y="0" angle="90" type="DEFAULT_VEHTYPE">'
        f'<person id="nested" x="{10 * n}" y="0"/></vehicle>'
        f'<person id="rider" x="{10 * n}" y="0" angle="90"/>'
        f'<person id="seated" x="{10 * n - 2}" y="0" angle="90" vehicle="0"/>'
        f'<person id="0" x="5" y="{n}" angle="0"/>'
        for n in range(4)
    ]
    (scene,) = read_scenes(saved(tmp_path, fcd("", *steps), "out.xml"))
    assert (scene.tracks.ids, scene.tracks.classes.tolist()) == (
        ("0", "0 (person)"),
        [CAR, PEDESTRIAN],
    )
    np.testing.assert_allclose(scene.tracks.xy_m[:, -1], [(27.5, 0), (5, 3 - 0.215 / 2)], atol=1e-6)


def test_a_teleported_vehicle_starts_afresh_and_an_undefined_type_is_named(tmp_path, caplog):
    xs = [10 * n + 900 * (n > 17) for n in range(20)]
    steps = (f'<vehicle id="a" x="{x}" y="0" angle="90" type="city_bus"/>' for x in xs)
    (scene,) = read_scenes(saved(tmp_path, fcd(*steps), "out.xml"))
    assert list(target_ids(scene)) == ["a"]
    np.testing.assert_allclose(scene.tracks.xy_m[*scene.targets[0]], (1090 - 6, 0), atol=1e-6)
    assert "defines the vType 'city_bus'" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (fcd("", '<vehicle id="a" x="east" y="0"/>'), r"out\.xml:3: x is 'east'"),
        (fcd("", ""), "no rows"),
        (fcd('<vehicle id="a" x="0" y="0"/>')[:-9], "damaged or cut off"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + fcd(""), "entities"),
    ],
)
def test_bad_sumo_output_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_scenes(saved(tmp_path, text, "out.xml"))
