"""Runs a model of whole scenes: a map is encoded once, and each track once for each present.

Every stage takes a fixed number of rows at a time, so nothing is compiled again as agents come
and go, and the time grows with their number.
"""

import functools
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from input_pipeline.benchmark import Window
from input_pipeline.features.agent_frames import AgentFrames, Pasts
from input_pipeline.features.map_pieces import PIECE_POINTS, CutMap, Pieces, cut_map
from input_pipeline.features.observation import Example
from input_pipeline.features.scene_graph import Links, link_agents, link_pieces
from input_pipeline.geometry import as_pairs
from input_pipeline.scene import Scene
from mfjax._programs.jit import stored_jit
from mfjax.data.forecast import Forecast, SceneForecast
from mfjax.inference.batches import in_parts, joined, taken
from mfjax.inference.trained import TrainedModel
from mfjax.inference.world_frame import from_frames
from mfjax.layers.relative_attention import Nearby
from mfjax.layers.scene_encoders import Tokens
from mfjax.models.base import Variables
from mfjax.models.general import General
from mfjax.models.mode_selection import ModeChoice, choose_modes

_Inputs = tuple[Pasts, Nearby, Nearby]
_TARGETS_AT_ONCE, _TOKENS_AT_ONCE = 32, 128
_TARGETS_GATHERED = 256  # From several scenes, where each has too few to fill the stages.


class _Present(NamedTuple):
    """The targets of a scene that share a frame."""

    rows: np.ndarray  # Their places among the scene's targets.
    frames: AgentFrames
    chosen: np.ndarray  # Their places among `frames`.
    near_agents: Links
    near_pieces: Nearby


class WholeScenes:
    """A model's stages, and the tokens of the maps that it has met and that are still in use."""

    def __init__(self, trained: TrainedModel, module: General):
        self._module, self._choice = module, trained.config.model.choice
        self._variables = jax.device_put(trained.variables, jax.local_devices()[0])
        self._map_tokens: weakref.WeakKeyDictionary[CutMap, Tokens] = weakref.WeakKeyDictionary()

    @classmethod
    def of(cls, trained: TrainedModel) -> "WholeScenes | None":
        """Returns None for a model that looks at each target apart."""
        if trained.config.features.scene and isinstance(module := trained.module, General):
            return cls(trained, module)
        return None

    def forecast(
        self, scenes: Iterable[tuple[Scene, float]], output: Window, name: str
    ) -> Iterator[SceneForecast]:
        """Takes each scene with its stride: how many of its frames make one of the model's."""
        gathered: list[tuple[Scene, list[_Present]]] = []
        for scene, stride in scenes:
            gathered.append((scene, list(self._presents(scene, stride))))
            if sum(len(each.targets) for each, _ in gathered) >= _TARGETS_GATHERED:
                yield from self._forecast_together(gathered, output, name)
                gathered = []
        if gathered:
            yield from self._forecast_together(gathered, output, name)

    def _presents(self, scene: Scene, stride: float) -> Iterator[_Present]:
        spec = self._module.features
        assert spec.scene
        for frame in np.unique(scene.targets[:, 1]).tolist():
            rows = np.flatnonzero(scene.targets[:, 1] == frame)
            agents = scene.targets[rows, 0]
            frames = AgentFrames.at(Example(scene, agents[0], frame, stride=stride), spec.window)
            chosen = np.searchsorted(frames.agents, agents)
            near_agents = link_agents(frames, chosen, spec.scene.neighbours)
            cut = cut_map(scene.road_map, frames.origin_m) if spec.scene.map_pieces else None
            links = link_pieces(frames, chosen, cut, spec.scene.map_pieces)
            near_pieces = _nearby(self._tokens_of(cut), links)
            # Of a crowd with few targets, most are near none of them.
            kept = np.union1d(chosen, near_agents.index)
            near_agents = near_agents._replace(index=kept.searchsorted(near_agents.index))
            yield _Present(
                rows, frames.only(kept), kept.searchsorted(chosen), near_agents, near_pieces
            )

    def _tokens_of(self, cut: CutMap | None) -> Tokens:
        if cut is None:
            return self._no_map
        if cut not in self._map_tokens:
            self._map_tokens[cut] = self._encoded("encode_map", cut.pieces)
        return self._map_tokens[cut]

    @functools.cached_property
    def _no_map(self) -> Tokens:
        """It is encoded like any other, so that the first real map finds the stage compiled."""
        blank = Pieces(np.zeros((1, PIECE_POINTS, 2), np.float32), np.zeros(1, bool))
        return self._encoded("encode_map", blank)

    def _encoded(self, stage: str, elements: Pasts | Pieces) -> Tokens:
        encode = functools.partial(_encode, self._module, stage, self._variables)
        return in_parts(encode, elements, _TOKENS_AT_ONCE)

    def decoder_inputs(self, scene: Scene, stride: float) -> tuple[np.ndarray, _Inputs]:
        """Returns the row of each target, and what the model's stage `decode` takes."""
        presents = list(self._presents(scene, stride))
        return np.concatenate([each.rows for each in presents]).argsort(), self._inputs(presents)

    def _inputs(self, presents: Sequence[_Present]) -> _Inputs:
        pasts = joined([present.frames.pasts for present in presents])
        firsts = np.cumsum([0, *(len(present.frames.agents) for present in presents)])
        placed = list(zip(presents, firsts.tolist(), strict=False))
        chosen = np.concatenate([present.chosen + first for present, first in placed])
        links = joined([p.near_agents._replace(index=p.near_agents.index + n) for p, n in placed])
        near_agents = _nearby(self._encoded("encode_tracks", pasts), links)
        near_pieces = joined([present.near_pieces for present in presents])
        return taken(pasts, chosen), near_agents, near_pieces

    def _forecast_together(
        self, scenes: Sequence[tuple[Scene, list[_Present]]], output: Window, name: str
    ) -> Iterator[SceneForecast]:
        inputs = self._inputs([present for _, own in scenes for present in own])
        decode = functools.partial(_decode, self._module, self._choice, output, self._variables)
        local, start = in_parts(decode, inputs, _TARGETS_AT_ONCE), 0
        for scene, own in scenes:
            order = np.concatenate([present.rows for present in own]).argsort()
            origins_m = np.concatenate([p.frames.origin_m[p.chosen] for p in own])[order]
            ahead = np.concatenate([p.frames.direction[p.chosen] for p in own])[order]
            axes = np.stack([as_pairs(ahead), as_pairs(1j * ahead)], axis=-1)
            rows = taken(local, start + order)
            yield from_frames(scene, rows, as_pairs(origins_m), axes, output.rate_hz, name)
            start += len(order)


@functools.partial(stored_jit, static_argnums=(0, 1))
def _encode(module: General, stage: str, variables: Variables, elements: Pasts | Pieces) -> Any:
    return module.apply(variables, elements, method=stage)


@functools.partial(stored_jit, static_argnums=(0, 1, 2))
def _decode(
    module: General, choice: ModeChoice, output: Window, variables: Variables, inputs: Any
) -> Forecast:
    forecast: Any = module.apply(variables, *inputs, output.future_times_s, method="decode")
    return choose_modes(forecast._replace(curve=None), choice)


def _nearby(tokens: Tokens, links: Links) -> Nearby:
    return Nearby(taken(tokens, links.index), links.pose, links.valid)
