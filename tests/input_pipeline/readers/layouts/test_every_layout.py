import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.generated_recordings import (
    DLR_ORIGIN_M,
    FOOT_M,
    GENERATED,
)
from input_pipeline.errors import InputError
from input_pipeline.readers import open_source
from input_pipeline.readers.table import read_scenes
from input_pipeline.scene import AgentClass
from tests.input_pipeline.track_tables import assert_same_tracks, saved
from tests.input_pipeline.written_layouts import (
    assert_is_the_traffic,
    scenes_of,
    written,
)


@pytest.mark.parametrize("name", GENERATED)
def test_each_layout_gives_the_true_boxes_by_every_way_in(tmp_path, name, caplog):
    path, traffic = written(tmp_path, name)
    (own,) = scenes_of(GENERATED[name].format, tmp_path, val_share=0)
    assert own.tracks.valid.sum() == len(traffic.track)
    (as_table,) = scenes_of("csv", path, val_share=0)
    for scene in (own, as_table, *read_scenes(path)):
        assert_is_the_traffic(scene, traffic, own.time_s[0], DLR_ORIGIN_M * (name == "DLR"))
    assert not caplog.text


def resaved(rows, delimiter=",", title="", encoding="utf-8", decimal=".", spell=str, gap=""):
    text = io.StringIO()
    rows = [list(map(spell, rows[0])), *([c.replace(".", decimal) for c in r] for r in rows[1:])]
    csv.writer(text, delimiter=delimiter, lineterminator=f"\r\n{gap}").writerows(rows)
    return (title + text.getvalue()).encode(encoding)


@pytest.mark.parametrize(
    "name", ["INTERACTION", "inD", "highD", "NGSIM as CSV", "DLR", "SUMO as CSV"]
)
@pytest.mark.parametrize(
    "variant",
    [
        {"delimiter": ";", "decimal": ",", "encoding": "utf-8-sig", "gap": "\r\n"},
        {"delimiter": "\t", "encoding": "utf-16", "spell": str.upper},
        {"title": "Morning, site 4\r\n\r\n", "spell": lambda name: f" {name.lower()} "},
        {"delimiter": ";", "spell": lambda name: name.replace("_", " ").title()},
    ],
    ids=["semicolons", "tabs", "title", "words"],
)
def test_tracks_and_meta_files_may_be_saved_as_any_table(tmp_path, name, variant):
    path, _ = written(tmp_path, name, seconds=2)
    (clean,) = read_scenes(path)
    for file in tmp_path.rglob("*.csv"):
        delimiter = ";" if "SUMO" in name else ","
        rows = list(csv.reader(file.read_text().splitlines(), delimiter=delimiter))
        file.with_suffix(".CSV.gz").write_bytes(gzip.compress(resaved(rows, **variant)))
        file.unlink()
    (scene,) = read_scenes(path.with_suffix(".CSV.gz"))
    assert_same_tracks(scene, clean)
    assert (scene.id, scene.tags, scene.road_map.layers) == (
        clean.id,
        clean.tags,
        clean.road_map.layers,
    )


@pytest.mark.parametrize("name", ["NGSIM as CSV", "DLR"])
def test_a_data_frame_gets_its_layouts_conventions(tmp_path, name):
    path, _ = written(tmp_path, name, seconds=2)
    assert_same_tracks(read_scenes(pd.read_csv(path))[0], read_scenes(path)[0])


def test_the_users_columns_and_units_win(tmp_path):
    path, _ = written(tmp_path, "NGSIM as CSV", tracks=1, seconds=3)
    (usual,) = read_scenes(path)
    (by_frame,) = read_scenes(
        path, columns={"x": "Local_X", "y": "Local_Y"}, units={"time": "10Hz"}
    )
    assert_same_tracks(by_frame, usual)
    assert by_frame.time_s[-1] == 2.9
    assert read_scenes(path, columns={"time": "Frame_ID"})[0].time_s[-1] == 2.9
    (in_metres,) = read_scenes(path, units={"x": "m"}, columns={"type": ""})
    np.testing.assert_allclose(in_metres.tracks.xy_m, usual.tracks.xy_m / FOOT_M, atol=1e-4)
    assert in_metres.tracks.classes.tolist() == [AgentClass.UNKNOWN]

    path, _ = written(tmp_path, "inD", tracks=1, seconds=3)
    assert read_scenes(path, units={"time": "50Hz"})[0].time_s[-1] == 74 / 50


def test_a_folder_of_csv_passes_over_meta_files_and_notes(tmp_path):
    path, traffic = written(tmp_path, "inD")
    saved(path.parent, "Recorded by drone.\n", "README.txt")
    saved(path.parent, "ID,City,Weather\n1,Town,dry\n", "recording_metas.csv")
    (scene,) = scenes_of("csv", path.parent, val_share=0)
    assert_is_the_traffic(scene, traffic, 0)


def test_a_file_of_the_format_that_holds_no_tracks_is_named(tmp_path):
    path, _ = written(tmp_path, "SinD")
    pointer = "version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 9\n"
    saved(tmp_path, pointer, "Town/evening/Veh_smoothed_tracks.csv")
    with pytest.raises(InputError, match=r"evening/Veh_smoothed_tracks\.csv.*git lfs pull"):
        scenes_of("sind", tmp_path)
    with pytest.raises(
        InputError, match="no file in or below it holds tracks in the layout of dlr"
    ):
        open_source("dlr", tmp_path)
    with pytest.raises(InputError, match=r"not in the layout of ngsim.*Local_X"):
        open_source("ngsim", path)


@given(name=st.sampled_from(list(GENERATED)), data=st.data())
def test_a_damaged_cell_in_any_file_is_read_or_refused(tmp_path_factory, name, data):
    path, _ = written(folder := tmp_path_factory.mktemp("damaged"), name, tracks=2, seconds=1)
    file = data.draw(st.sampled_from(sorted(folder.rglob("*.*"))))
    text = file.read_text()
    start = data.draw(st.integers(0, min(len(text), 600)))
    new = data.draw(st.sampled_from(["", "-", "nan", "1e300", "9" * 30, ",", ";", "\n", '"', "é"]))
    file.write_text(
        text[:start] + new + text[start + data.draw(st.sampled_from([0, 1, 4, 9999])) :]
    )
    try:
        (scene, *_) = read_scenes(path)
    except InputError as error:
        assert str(folder) in str(error)
    else:
        assert len(scene.targets)
