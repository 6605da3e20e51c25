"""Prints the CPU seconds that an official kit takes to load a folder. It runs in `.venv-kits`.

python kit_loading.py FORMAT FOLDER
"""

import sys
import time
from pathlib import Path
from unittest import mock


def argoverse1(folder):
    """argoverse-api is not on PyPI. Its loader starts with this, so this is a lower bound."""
    import pandas

    return pandas.read_csv, sorted(folder.glob("*.csv"))


def argoverse2(folder):
    from av2.datasets.motion_forecasting import scenario_serialization
    from av2.map.map_api import ArgoverseStaticMap

    def load(scenario):
        scenario_serialization.load_argoverse_scenario_parquet(next(scenario.glob("*.parquet")))
        ArgoverseStaticMap.from_json(next(scenario.glob("*.json")))

    return load, sorted(folder.iterdir())


def commonroad(folder):
    from commonroad.common.file_reader import CommonRoadFileReader

    return lambda path: CommonRoadFileReader(str(path)).open(), sorted(folder.iterdir())


def lyft(folder):
    """Reads each scene's rows and chooses its targets, as `AgentDataset` does on first use."""
    sys.modules["torch"] = sys.modules["torch.utils"] = mock.Mock()
    sys.modules["torch.utils.data"] = mock.Mock(Dataset=object)
    from l5kit.data import ChunkedDataset
    from l5kit.dataset.select_agents import get_valid_agents

    store = ChunkedDataset(str(next(folder.glob("*.zarr")))).open()
    intervals = store.scenes[:]["frame_index_interval"]
    return lambda frames: get_valid_agents(frames, store, 0.5, 30, 1.1, 50), intervals


if __name__ == "__main__":
    load, scenes = globals()[sys.argv[1]](Path(sys.argv[2]))
    started = time.process_time()
    for scene in scenes:
        load(scene)
    print(time.process_time() - started)
