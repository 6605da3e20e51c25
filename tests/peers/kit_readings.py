"""Prints, as JSON, what an official kit reads. It runs in `.venv-kits`, without `mfjax`.

python kit_readings.py KIT PATH...
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np


def argoverse2(path):
    from av2.datasets.motion_forecasting import scenario_serialization
    from av2.map.map_api import ArgoverseStaticMap

    scenario = scenario_serialization.load_argoverse_scenario_parquet(path)
    roads = ArgoverseStaticMap.from_json(next(path.parent.glob("*.json")))
    lanes = roads.vector_lane_segments
    return {
        "tracks": {
            track.track_id: [
                (state.timestep, *state.position, state.heading, np.hypot(*state.velocity))
                for state in track.object_states
            ]
            for track in scenario.tracks
        },
        "focal": scenario.focal_track_id,
        "scored": [track.track_id for track in scenario.tracks if track.category.value >= 2],
        "lanes": {name: roads.get_lane_segment_centerline(name)[:, :2] for name in lanes},
        "links": [(name, ahead) for name, lane in lanes.items() for ahead in lane.successors],
        "areas": [area.xyz[:-1, :2] for area in roads.vector_drivable_areas.values()],
    }


def commonroad(path):
    from commonroad.common.file_reader import CommonRoadFileReader

    def middle(value):
        return (value.start + value.end) / 2 if hasattr(value, "start") else value

    def row(state):
        frame = round(state.time_step * scenario.dt * 10)
        xy_m = getattr(state.position, "center", state.position)
        return frame, *xy_m, middle(state.orientation), abs(middle(state.velocity))

    scenario, _ = CommonRoadFileReader(str(path)).open()
    lanelets = scenario.lanelet_network.lanelets
    return {
        "tracks": {
            obstacle.obstacle_id: [
                row(state)
                for state in (obstacle.initial_state, *obstacle.prediction.trajectory.state_list)
            ]
            for obstacle in scenario.dynamic_obstacles
        },
        "lanes": {lanelet.lanelet_id: lanelet.center_vertices for lanelet in lanelets},
        "links": [(lane.lanelet_id, ahead) for lane in lanelets for ahead in lane.successor],
    }


def lyft(path):
    # The modules beside the one that selects agents import PyTorch.
    sys.modules["torch"] = sys.modules["torch.utils"] = mock.Mock()
    sys.modules["torch.utils.data"] = mock.Mock(Dataset=object)
    from l5kit.data import ChunkedDataset, filter_agents_by_frames, filter_agents_by_labels
    from l5kit.dataset.select_agents import get_valid_agents
    from l5kit.geometry import rotation33_as_yaw

    store = ChunkedDataset(str(path)).open()
    frames, agents = store.frames[:], store.agents[:]
    tracks = {
        "ego": [
            (step, *frame["ego_translation"][:2], rotation33_as_yaw(frame["ego_rotation"]))
            for step, frame in enumerate(frames)
        ]
    }
    for step, rows in enumerate(filter_agents_by_frames(frames, agents)):
        for row in filter_agents_by_labels(rows, 0.5):
            tracks.setdefault(str(row["track_id"]), []).append((step, *row["centroid"], row["yaw"]))
    runs, _, _ = get_valid_agents((0, len(frames)), store, 0.5, 30, 1.1, 50)
    rows = np.flatnonzero((runs[:, 0] >= 10) & (runs[:, 1] >= 1))
    steps = frames["agent_index_interval"][:, 1].searchsorted(rows, side="right")
    targets = zip(agents["track_id"][rows].astype(str), steps, strict=True)
    return {"tracks": tracks, "targets": list(targets)}


def lyft_map(path, meta):
    from l5kit.data import MapAPI

    api = MapAPI(str(path), np.array(json.loads(meta.read_text())["world_to_ecef"]))
    lanes = {api.id_as_str(element.id): element for element in api if api.is_lane(element)}
    bounds = {name: api.get_lane_coords(name) for name in lanes}
    return {
        "areas": [np.vstack([b["xyz_left"], b["xyz_right"][::-1]])[:, :2] for b in bounds.values()],
        "links": [
            (name, api.id_as_str(ahead))
            for name, element in lanes.items()
            for ahead in element.element.lane.lanes_ahead
        ],
        "crossings": [
            api.get_crosswalk_coords(api.id_as_str(element.id))["xyz"][:, :2]
            for element in api
            if api.is_crosswalk(element)
        ],
    }


if __name__ == "__main__":
    kit, *names = sys.argv[1:]
    paths = [Path(name) for name in names]
    readings = [lyft_map(*paths)] if kit == "lyft_map" else list(map(globals()[kit], paths))
    print(json.dumps(readings, default=lambda array: array.tolist()))
