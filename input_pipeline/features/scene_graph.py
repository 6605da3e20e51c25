"""A scene as agents and pieces of map, joined only by their poses relative to each other.

So no array depends on where the world's origin is, or on where its axes point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.benchmark import Window
from input_pipeline.features import sampling
from input_pipeline.features.agent_frames import AgentFrames, Pasts
from input_pipeline.features.map_pieces import PIECE_POINTS, CutMap, Pieces, cut_map
from input_pipeline.features.observation import Example
from input_pipeline.features.spec import Array, FeatureSpec, SceneSpec
from input_pipeline.geometry import as_complex, as_pairs
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import AgentClass

_AGENT_RADIUS_M, _MAP_RADIUS_M = 100.0, 40.0  # Around the points that an agent looks at.
_AGENT_LEAD_S = 1.0
# An agent looks at the map just ahead, and where it is bound. Both are a little to one side, so
# that no two things of a symmetrical scene are equally near.
_MAP_LEADS_S, _MAP_LEADS_M = np.array([0.7, 3.5]), np.array([2.0, 14.0]) + 0.013j
_ASIDE_M = 0.017 + 0.013j
_STILL_MPS, _STILL_PENALTY_M = 0.4, 40.0
_SCORED_STEPS = 12
_NO_MAP = RoadMap()
_MIRROR = np.array([1, -1], np.float32)


class Links(NamedTuple):
    """What is near each agent that is forecast. What is not valid is 0.

    Attributes:
        index: The place of each near thing among its kind.
        pose: Its x, y, and the cosine and sine of its direction, in the agent's frame.
    """

    index: Int[Array, "*agents near"]
    pose: Float[Array, "*agents near 4"]
    valid: Bool[Array, "*agents near"]


class SceneGraph(NamedTuple):
    """The part of a scene around each target. The first agents are those to forecast.

    Attributes:
        target_pose: That of the first agent's frame in the batch's frame of the target.
    """

    agents: Pasts  # Leading axes: batch, agent (the target first).
    pieces: Pieces  # Leading axes: batch, piece.
    near_agents: Links  # Leading axes: batch, agent to forecast.
    near_pieces: Links
    target_pose: Float[Array, "batch 4"]


def link_agents(frames: AgentFrames, chosen: Int[np.ndarray, "chosen"], count: int) -> Links:
    """Links some of the agents to the others that are nearest the way just ahead of them."""
    if not count:
        return _no_links(len(chosen), count)
    ahead_m = frames.velocity_mps[chosen] * _AGENT_LEAD_S + frames.direction[chosen] * _ASIDE_M
    probes_m, agents = frames.origin_m[chosen] + ahead_m, len(frames.origin_m)
    if agents <= count:  # All are among the nearest, and SciPy's trees are slow to import.
        apart_m = np.full((len(chosen), count), np.inf)
        apart_m[:, :agents] = abs(probes_m[:, None] - frames.origin_m)
        distance_m, index = np.sort(apart_m), apart_m.argsort(kind="stable")
    else:
        tree = scipy.spatial.cKDTree(as_pairs(frames.origin_m), balanced_tree=False)
        distance_m, index = tree.query(as_pairs(probes_m), range(1, count + 1))
    valid = (distance_m < _AGENT_RADIUS_M) & (index != chosen[:, None])
    return _links(frames, chosen, frames, index * valid, valid)


def link_pieces(
    frames: AgentFrames, chosen: Int[np.ndarray, "chosen"], cut: CutMap | None, count: int
) -> Links:
    if cut is None or not count:
        return _no_links(len(chosen), count)
    origin_m, direction = frames.origin_m[chosen, None], frames.direction[chosen, None]
    points_m = origin_m + frames.velocity_mps[chosen, None] * _MAP_LEADS_S
    points_m += direction * _MAP_LEADS_M
    index = cut.nearest(points_m, direction, count // 2)
    valid = index < len(cut.origin_m)
    valid[:, 1] &= (index[:, 1, :, None] != index[:, 0, None]).all(axis=-1)
    middles_m = cut.origin_m[index * valid]
    valid &= abs(middles_m - points_m[..., None]) < _MAP_RADIUS_M
    valid &= abs(middles_m - origin_m[..., None]) < cut.radius_m
    # Lanes and kerbs mislead more than they help about a walker at a new place.
    valid[frames.pasts.classes[chosen] == AgentClass.PEDESTRIAN] = False
    index, valid = (index * valid).reshape(len(chosen), -1), valid.reshape(len(chosen), -1)
    return _links(frames, chosen, cut, index, valid)


def _links(
    frames: AgentFrames,
    chosen: np.ndarray,
    others: AgentFrames | CutMap,
    index: np.ndarray,
    valid: np.ndarray,
) -> Links:
    pose = np.empty((*index.shape, 2), np.complex64)
    back = frames.direction[chosen, None].conj() * valid
    pose[..., 0] = (others.origin_m[index] - frames.origin_m[chosen, None]) * back
    pose[..., 1] = others.direction[index] * back
    return Links(index.astype(np.int32), pose.view(np.float32), valid)


def _no_links(*shape: int) -> Links:
    return Links(
        np.zeros(shape, np.int32), np.zeros((*shape, 4), np.float32), np.zeros(shape, bool)
    )


class Crop(NamedTuple):
    """The agents of one example, and those of them to forecast: the target, then others near."""

    example: Example
    frames: AgentFrames
    chosen: Int[np.ndarray, "chosen"]

    @classmethod
    def around(cls, example: Example, spec: FeatureSpec) -> "Crop":
        assert spec.scene
        # Noise takes long to draw, and an example that has it need not see every last neighbour.
        most = None if example.noise_seed is None else spec.scene.agent_slots
        frames = AgentFrames.at(example, spec.window, most)
        target = np.searchsorted(frames.agents, example.agent)
        distance_m = abs(frames.origin_m - frames.origin_m[target])
        # There is little to learn from a row of parked cars.
        distance_m += _STILL_PENALTY_M * (abs(frames.velocity_mps) < _STILL_MPS)
        distance_m[target] = -1
        return cls(example, frames, distance_m.argsort(kind="stable")[: spec.scene.agents])


def scene_graphs(crops: Sequence[Crop], spec: FeatureSpec) -> SceneGraph:
    assert spec.scene
    graph = _blank(len(crops), spec.scene, spec.window.history_steps)
    for row, (example, frames, chosen) in enumerate(crops):
        links = link_agents(frames, chosen, spec.scene.neighbours)
        if example.hides_neighbours:
            links = _no_links(*links.valid.shape)
        kept = _fill(graph.near_agents, row, links, chosen, spec.scene.agent_slots)
        for slots, values in zip(graph.agents, frames.pasts, strict=True):
            slots[row, : len(kept)] = values[kept]
        road_map = _NO_MAP if example.hides_map else example.scene.road_map
        if spec.scene.map_pieces and (
            cut := cut_map(road_map, frames.origin_m, example.hides_lanes)
        ):
            links = link_pieces(frames, chosen, cut, spec.scene.map_pieces)
            kept = _fill(graph.near_pieces, row, links, chosen[:0], spec.scene.piece_slots)
            for slots, values in zip(graph.pieces, cut.pieces, strict=True):
                slots[row, : len(kept)] = values[kept]
        view = example.target_frame(spec)
        ends_m = frames.origin_m[chosen[0]] + np.array([0, frames.direction[chosen[0]]])
        start_m, end_m = view.from_world_complex(ends_m).tolist()
        graph.target_pose[row] = as_pairs(np.array([start_m, end_m - start_m])).ravel()
    _scale(graph, np.array([crop.example.scale for crop in crops], np.float32))
    _mirror(graph, np.flatnonzero([crop.example.mirrored for crop in crops]))
    return graph


def scored_window(window: Window) -> Window:
    """Returns the future at about a dozen steps. More would tell a smooth curve little more."""
    most = max(window.future_steps // _SCORED_STEPS, 1)
    every = max(count for count in range(1, most + 1) if window.future_steps % count == 0)
    return Window(history_s=0, future_s=window.future_s, rate_hz=window.rate_hz / every)


def true_paths(
    crops: Sequence[Crop], spec: FeatureSpec
) -> tuple[Float[np.ndarray, "batch agents steps 2"], Bool[np.ndarray, "batch agents steps"]]:
    """Returns where the agents to forecast really went, each in its own frame.

    The steps are those of `scored_window`. A scene tagged `agents=movers` lists only those who move
    at some time. What its still agents did next is left out, since it would teach that all set off.
    """
    assert spec.scene
    steps = len(times_s := scored_window(spec.window).future_times_s)
    every = spec.window.future_steps // steps
    valid = np.zeros((len(crops), spec.scene.agents, steps), bool)
    paths_m: Complex[np.ndarray, "batch agents steps"] = np.zeros(valid.shape, np.complex64)
    for row, (example, frames, chosen) in enumerate(crops):
        tracks, agents = example.scene.tracks, frames.agents[chosen]
        time_s, frame = example.scene.time_s, example.frame
        stride = example.stride * example.pace * every
        ahead = sampling.on_the_clock(time_s, frame, stride, times_s * example.pace)
        ahead = ahead or sampling.future(frame, stride, steps, len(time_s))
        moved_m = ahead.values(as_complex(tracks.xy_m), agents) - frames.origin_m[chosen, None]
        moved_m *= frames.direction[chosen, None].conj() * example.scale
        paths_m[row, : len(chosen)] = moved_m.conj() if example.mirrored else moved_m
        valid[row, : len(chosen)] = ahead.valid(tracks.valid, agents)
        if example.scene.tags.get("agents") == "movers":
            valid[row, : len(chosen)] &= _is_moving(example, agents, spec.window)[:, None]
    return np.where(valid, paths_m, 0)[..., None].view(np.float32), valid


def _is_moving(example: Example, agents: np.ndarray, window: Window) -> Bool[np.ndarray, "agents"]:
    clean = AgentFrames.at(example._replace(noise_seed=None, hidden_steps=0), window)
    return abs(clean.velocity_mps[clean.agents.searchsorted(agents)]) >= _STILL_MPS


def _fill(slots: Links, row: int, links: Links, first: np.ndarray, capacity: int) -> np.ndarray:
    """Stores the links with new numbers, and returns the old numbers of the things that are kept.

    If there are too many, those of the first agents are kept, so the target misses none.
    """
    wanted = np.concatenate([first, links.index[links.valid]]).tolist()
    kept = np.array(list(dict.fromkeys(wanted))[:capacity], int)
    places = np.full(max(wanted, default=0) + 1, -1)
    places[kept] = np.arange(len(kept))
    index, agents = places[links.index], slice(len(links.index))
    slots.valid[row, agents] = valid = links.valid & (index >= 0)
    slots.index[row, agents], slots.pose[row, agents] = index * valid, links.pose * valid[..., None]
    return kept


def _scale(graph: SceneGraph, scales: Float[np.ndarray, "batch"]) -> None:
    places_m = (links.pose[..., :2] for links in (graph.near_agents, graph.near_pieces))
    for xy in (graph.agents.xy_m, graph.agents.velocity_mps, graph.pieces.xy_m, *places_m):
        xy *= scales.reshape(-1, *[1] * (xy.ndim - 1))


def _mirror(graph: SceneGraph, rows: np.ndarray) -> None:
    for xy in (graph.agents.xy_m, graph.agents.velocity_mps, graph.pieces.xy_m):
        xy[rows] *= _MIRROR
    for links in (graph.near_agents, graph.near_pieces):
        links.pose[rows] *= np.tile(_MIRROR, 2)
    # An edge is turned round, to have the road on its left again.
    edges = rows[~graph.pieces.is_lane[rows, 0]]
    graph.pieces.xy_m[edges] = -graph.pieces.xy_m[edges, :, ::-1]
    graph.near_pieces.pose[edges, ..., 2:] *= -1


def _blank(rows: int, spec: SceneSpec, steps: int) -> SceneGraph:
    def zeros(*shape: int, dtype: type = np.float32) -> np.ndarray:
        return np.zeros((rows, *shape), dtype)

    agents, pieces = spec.agent_slots, spec.piece_slots
    return SceneGraph(
        Pasts(
            zeros(agents, steps, 2),
            zeros(agents, steps, dtype=bool),
            zeros(agents, 2),
            zeros(agents),
            zeros(agents, dtype=np.int32),
        ),
        Pieces(zeros(pieces, PIECE_POINTS, 2), zeros(pieces, dtype=bool)),
        _no_links(rows, spec.agents, spec.neighbours),
        _no_links(rows, spec.agents, spec.map_pieces),
        zeros(4),
    )
