import numpy as np

from input_pipeline.benchmark import ETH_UCY
from input_pipeline.readers import open_source
from input_pipeline.readers.table import read_scenes
from tests.input_pipeline.track_tables import saved
from tests.input_pipeline.written_layouts import PEDESTRIAN


def walkers(folder, name, first_frame, steps, seen=None):
    frames = first_frame + 10 * np.arange(steps)
    rows = [(f, 1, f / 20, 0) for f in frames] + [(f, 2, f / 20, 3) for f in frames[:seen]]
    return saved(folder, "".join("\t".join(f"{c:.1f}" for c in row) + "\n" for row in rows), name)


def test_eth_ucy_has_every_whole_window_in_leave_one_out_folds(tmp_path):
    walkers(tmp_path, "biwi_eth.txt", 10_000, 400, seen=19)  # 24 steps come before its val.
    walkers(tmp_path, "biwi_hotel.txt", 14_100, 55, seen=21)
    walkers(tmp_path, "uni_examples.txt", 0, 25, seen=0)
    saved(tmp_path, "Who made these.\n", "SOURCE.txt")
    source = open_source("eth-ucy", tmp_path)
    assert source.benchmark == ETH_UCY
    assert {s: sum(len(scene.targets) for scene in source.scenes(s)) for s in source.splits} == {
        "eth_test": 381,
        "eth_train": 11 + 2 + 6,
        "eth_val": 6,
        "hotel_test": 36 + 2,
        "hotel_train": 5 + 6,
        "hotel_val": 357,
    }
    (scene,) = source.scenes("hotel_test")
    assert (scene.tracks.ids, set(scene.tracks.classes)) == (("1", "2"), {PEDESTRIAN})


def test_a_copy_of_eth_ucy_that_is_cut_already_keeps_its_folders(tmp_path):
    walkers(tmp_path, "zara1/test/crowds_zara01.txt", 0, 21)
    walkers(tmp_path, "zara1/train/biwi_eth_train.txt", 0, 22)
    assert set(open_source("eth-ucy", tmp_path).splits) == {"zara1_test", "zara1_train"}
    assert set(open_source("eth-ucy", tmp_path / "zara1").splits) == {"zara1_test", "zara1_train"}


def test_the_original_eth_file_steps_by_six_frames(tmp_path):
    rows = (f"  {6 * n:.7e}  {3:.7e}  {n / 2:.7e}  0  7  1.25  0  0\n" for n in range(9))
    (scene,) = read_scenes(saved(tmp_path, "".join(rows), "obsmat.txt"))
    assert (scene.tracks.ids, scene.time_s[-1]) == (("3",), 3.2)
    np.testing.assert_allclose(scene.tracks.xy_m[0, -1], (4, 7))
