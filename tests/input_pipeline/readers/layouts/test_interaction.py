import pytest

from input_pipeline.benchmark import INTERACTION
from input_pipeline.readers import open_source
from input_pipeline.readers.table import read_scenes
from tests.input_pipeline.reader_checks import target_ids
from tests.input_pipeline.track_tables import assert_same_tracks, lanelet, saved
from tests.input_pipeline.written_layouts import CAR, NULL_ISLAND, PEDESTRIAN, scenes_of, written

INTERACTION_HEADER = "track_id,frame_id,timestamp_ms,agent_type,x,y,vx,vy"


@pytest.mark.parametrize("format", ["interaction", "csv"])
def test_vehicles_and_pedestrians_in_two_files_are_one_recording(tmp_path, format):
    path, _ = written(tmp_path, "INTERACTION", tracks=1)
    rows = (f"P1,{n},{100 * n},pedestrian/bicycle,5,{n / 8},0,1.25\n" for n in range(90))
    saved(path.parent, f"{INTERACTION_HEADER}\n{''.join(rows)}", "pedestrian_tracks_000.csv")
    (scene,) = scenes_of(format, path.parent, columns={"heading": "psi_rad"}, val_share=0)
    assert scene.tracks.classes.tolist() == [CAR, PEDESTRIAN]
    assert set(target_ids(scene)) == {"0", "P1"}

    (live,) = read_scenes(path)
    assert (live.tracks.ids, list(target_ids(live)), live.time_s[-1]) == (("0", "P1"), ["0"], 7.9)


def test_a_tracker_that_lists_a_track_twice_is_read_with_a_warning(tmp_path, caplog):
    path, _ = written(tmp_path, "INTERACTION", tracks=1)
    (clean,) = read_scenes(path)
    path.write_text(path.read_text() + "0,79,7900,car,1,1,0,0,5,1.8,0\n")
    assert_same_tracks(read_scenes(path)[0], clean)
    assert "two positions at the time 7900" in caplog.text


def test_interactions_challenge_has_a_window_for_each_case_and_its_own_targets(tmp_path):
    def rows(track, kind, frames, *more):
        cells = (
            [f"{c}.0", track, n, 100 * n, kind, n, track, 10, 0, *more]
            for c in (1, 2)
            for n in frames
        )
        return "".join(",".join(map(str, row)) + "\n" for row in cells)

    whole, header = range(1, 41), f"case_id,{INTERACTION_HEADER}"
    train = rows(1, "car", whole) + rows(2, "car", whole[3:]) + rows(3, "pedestrian/bicycle", whole)
    saved(tmp_path, f"{header}\n{train}", "train/DR_Street_train.csv")
    test = rows(1, "car", whole[:10], 0) + rows(2, "car", whole[:10], 1)
    saved(tmp_path, f"{header},track_to_predict\n{test}", "test_single-agent/DR_Street_obs.csv")
    saved(tmp_path, lanelet(NULL_ISLAND), "maps/DR_Street.osm")
    source = open_source("interaction", tmp_path)
    assert source.benchmark == INTERACTION
    for split, target in (("train", [0, 9]), ("test_single_agent", [1, 9])):
        scenes = list(source.scenes(split))
        assert [scene.targets.tolist() for scene in scenes] == [[target]] * 2
        assert (scenes[0].frame_number(9), scenes[0].tags["location"]) == (10, "DR_Street")
