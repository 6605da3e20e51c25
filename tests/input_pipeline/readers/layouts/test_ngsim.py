import numpy as np
import pandas as pd

from benchmarks.generated_recordings import (
    FOOT_M,
    Traffic,
    ngsim_columns,
)
from input_pipeline.geometry import as_complex
from input_pipeline.readers.table import read_scenes
from tests.input_pipeline.track_tables import assert_same_tracks
from tests.input_pipeline.written_layouts import scenes_of, written


def test_an_excerpt_of_ngsim_is_in_feet_and_says_so(caplog):
    columns = ngsim_columns(Traffic.of(1, 10, np.pi / 2, seconds=3))
    (scene,) = read_scenes(
        {n: columns[n] for n in ("Vehicle_ID", "Frame_ID", "Local_X", "Local_Y")}
    )
    np.testing.assert_allclose(scene.tracks.xy_m[0, -1], (20, 30 + 29 + 2.5), atol=1e-3)
    assert "excerpt of NGSIM" in caplog.text


def test_ngsims_public_table_has_places_periods_repeats_and_thousands_marks(tmp_path):
    one = pd.DataFrame(ngsim_columns(Traffic.of(2, 10, np.pi / 2, seconds=6)))
    later = one.assign(Global_Time=one.Global_Time + 900_000)
    reused = one.assign(Global_Time=one.Global_Time + 9000, Frame_ID=one.Frame_ID + 90)
    southbound = one.assign(Local_Y=2000 - one.Local_Y, Direction=4, Location="lankershim")
    freeway = pd.concat([one, one[:9], reused, later]).assign(Direction="NA", Location="i-80")
    table = pd.concat([freeway, southbound]).sample(frac=1, random_state=0)
    table["Global_Time"] = table.Global_Time.map("{:,}".format)
    table["Local_Y"] = table.Local_Y.map("{:,.3f}".format)
    table.to_csv(tmp_path / "public.csv", index=False)

    scenes = {s.id: s for s in scenes_of("ngsim", tmp_path / "public.csv", val_share=0)}
    assert {name: set(scene.tracks.ids) for name, scene in scenes.items()} == {
        "i-80_period1": {"0#1", "1#1", "0", "1"},
        "i-80_period2": {"0", "1"},
        "lankershim_period1": {"0", "1"},
    }
    south = scenes["lankershim_period1"]
    assert south.tags["location"] == "lankershim"
    true_m = 2000 * FOOT_M - 30 - np.arange(60)
    np.testing.assert_allclose(south.tracks.xy_m[0, :60, 1], true_m, atol=1e-3)


def test_the_centre_behind_a_front_bumper_follows_a_turn_and_reads_no_later_row():
    columns = ngsim_columns(Traffic.of(1, 10, np.pi / 2))
    fronts_m = 30 * np.exp(1j * np.arange(80) / 30)
    table = pd.DataFrame(columns).assign(
        Local_X=fronts_m.real / FOOT_M, Local_Y=fronts_m.imag / FOOT_M
    )
    (scene,) = read_scenes(table, at=table.Global_Time[50])
    assert_same_tracks(scene, read_scenes(table[:51])[0], atol=0)
    # It is the middle of a chord of 5 m, whose ends are both on the circle.
    assert abs(abs(as_complex(scene.tracks.xy_m)[0, -1]) - np.sqrt(30**2 - 2.5**2)) < 0.03


def test_a_long_recording_of_thousands_of_tracks(tmp_path):
    _, traffic = written(tmp_path, "NGSIM as text", tracks=2000, seconds=6, apart_s=0.2)
    scenes = scenes_of("ngsim", tmp_path)
    assert len({id for scene in scenes for id in scene.tracks.ids}) == 2000
    assert sum(scene.tracks.valid.sum() for scene in scenes) == len(traffic.track)
