"""`Stream`: forecasts for live tracks, a frame at a time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from input_pipeline.errors import InputError
from input_pipeline.files import StrPath, as_path
from input_pipeline.readers.table import read_scenes
from input_pipeline.readers.table.rows import US
from input_pipeline.readers.table.sites import surroundings_of
from input_pipeline.road_map import RoadMap
from input_pipeline.scene import Scene
from mfjax.data.forecast import SceneForecast
from mfjax.inference import site_file
from mfjax.inference.live_frames import Frame, FrameReader
from mfjax.inference.predictor import Predictor
from mfjax.inference.recent_tracks import RecentTracks
from mfjax.inference.site_adaptation import SiteAdaptation, WatchedSite

_LONE_AGENT = {"time": [0], "track_id": ["warm-up"], "x": [0], "y": [0]}


class Stream:
    """Made by `Forecaster.stream`. It is for one thread at a time.

    It keeps the model's history, and half a minute more from which to derive headings.

    Frames may come at any rate, evenly or not. A track that jumps 100 m further than any road user
    could, as when a tracker reuses an id, starts afresh with a warning. Units are checked on a
    track's first move. If that may come after a pause of 5 s, give `units={"time": "s"}`: otherwise
    it looks like milliseconds, and every later frame is refused.
    """

    def __init__(
        self,
        forecaster: Predictor,
        map: StrPath | RoadMap | None = None,
        columns: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ):
        if not (map is None or isinstance(map, RoadMap) or as_path(map).exists()):
            raise InputError(f"{map}: no such file. Name a map's file, or give no map.")
        self._fresh, self._map, self._columns, self._units = forecaster, map, columns, units
        self.reset()
        # This compiles the model, so that the first frame is not late.
        lone = read_scenes(_LONE_AGENT, rate_hz=self._recent.rate_hz, past_s=self._recent.past_s)
        self._example = next(forecaster.forecast_scenes(lone))

    def reset(self) -> None:
        """Forgets every track, the clock and all that it has learnt, and compiles nothing."""
        self._forecaster = forecaster = self._fresh.for_streaming()
        self._road_map: RoadMap | None = None
        self._reader = FrameReader(self._columns, self._units)
        self._recent = RecentTracks(rate_hz=forecaster.scene_rate_hz, past_s=forecaster.past_s)

    def update(self, frame: Any, time: object = None) -> SceneForecast:
        """Takes in the next frame, and returns forecasts for its agents, who may be none."""
        return self._forecast(self.observe(frame, time))

    def observe(self, frame: Any, time: object = None) -> Scene:
        """Takes in the next frame without forecasting, and returns the scene up to it.

        Args:
            frame: A data frame or dict of columns with a row for each agent, or an array of shape
                (agents, 2) with NaN for those who are not seen. It is None if no one is there.
            time: The time of all its rows. A frame with a time column does not need it.

        Raises:
            InputError: If the frame is malformed or out of order. The stream goes on without it.
        """
        latest, road_map = self._reader.read(frame, time), self._road_map
        if latest.tracks and road_map is None:
            # A file has the unit of the tracks.
            road_map = surroundings_of([latest.tracks], self._map)[0].road_map
        recent = self._recent.after(latest)
        given = self._map if isinstance(self._map, RoadMap) else RoadMap()
        scene = recent.scene(latest, road_map or given)
        # Nothing is kept until the frame has passed every check.
        if self._site:
            self._watch_in_slices(self._site, latest)
        self._recent, self._road_map = recent, road_map
        self._reader.accept(latest)
        if self._site:
            self._site.watch(scene, scene.time_s[-1])
        return scene

    def save(self, path: StrPath) -> None:
        """Writes what the stream has learnt by watching its site, for a later stream to `load`.

        The file holds stretches of the tracks, without their ids. It replaces only such a file.
        """
        site_file.write(as_path(path), self._require_site(self._site))

    def load(self, path: StrPath) -> None:
        """Starts afresh, as `reset` does, from what a stream at the same site has saved.

        The tracks must be in the same coordinates as they were then. Their clock may be another.
        """
        forecaster = self._fresh.for_streaming()
        site_file.read_into(as_path(path), self._require_site(_site_of(forecaster)))
        self.reset()
        self._forecaster = forecaster

    @property
    def _site(self) -> WatchedSite | None:
        return _site_of(self._forecaster)

    def _watch_in_slices(self, site: WatchedSite, frame: Frame) -> None:
        """A frame may hold a long table, of which the scene has only the last few seconds."""
        if not frame.tracks:
            return
        recent, rows, span_us = self._recent, frame.tracks.rows, round(self._recent.past_s / 2 * US)
        while frame.time_us - rows.time_us[0] > span_us:
            some = rows.between(rows.time_us[0], rows.time_us[0] + span_us)
            part = Frame(int(some.time_us[-1]), dataclasses.replace(frame.tracks, rows=some))
            recent, rows = recent.after(part), rows[len(some) :]
            scene = recent.scene(part, RoadMap())
            site.watch(scene, scene.time_s[-1])
            if not len(rows):
                return

    def _require_site(self, site: WatchedSite | None) -> WatchedSite:
        if site is None:
            raise InputError(
                f"This stream of {self._fresh.name} does not watch its site, so it has nothing to "
                "save or load. Make it from general-small's "
                "`with_adaptation(5, support='scene', online=True)`."
            )
        return site

    def _forecast(self, scene: Scene) -> SceneForecast:
        if len(scene.targets):
            return next(self._forecaster.forecast_scenes([scene]))
        parts = vars(self._example).items()
        no_rows = {name: part[:0] for name, part in parts if hasattr(part, "shape")}
        return dataclasses.replace(self._example, scene=scene, **no_rows)


def _site_of(forecaster: Predictor) -> WatchedSite | None:
    watching = forecaster.adaptation
    return watching.site if isinstance(watching, SiteAdaptation) else None
