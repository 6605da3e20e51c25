"""What a site's road users did next, from each place where they were seen.

It is filled tick by tick, so it holds nothing later than the last time that it was shown.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int

from input_pipeline.features.spec import Array
from input_pipeline.scene import Scene
from input_pipeline.sites.sightings import (
    FUTURE_S,
    FUTURE_TICKS,
    PAST_S,
    PAST_TICKS,
    ROUNDING_S,
    TICK_S,
    Targets,
    positions_at,
    recent_motion,
)

MAX_MOMENTS = 65_536
PRECEDENTS = 12

MOMENT = np.dtype([
    ("tick", np.int64),
    ("track", np.int64),
    ("class", np.int32),
    ("known", np.int32),  # How many ticks of its future were seen. The rest is extrapolated.
    ("origin_m", np.complex128),
    ("velocity_mps", np.complex64),
    ("path_m", np.complex64, PAST_TICKS + FUTURE_TICKS),  # Offsets from the origin.
])  # fmt: skip
TRACK = np.dtype([
    ("number", np.int64),
    ("past_m", np.complex128, PAST_TICKS),  # NaN where it was not seen.
    ("moments", np.int64, FUTURE_TICKS),  # The numbers of those of its last ticks, or -1.
    ("kept_m", np.complex128),  # Where and when it last left a moment.
    ("kept_tick", np.int64),
])  # fmt: skip

_APART_M, _STILL_TICKS = 1.2, 10  # A track leaves a moment after so far, or after so long.
_LONG_AGO_TICKS = 1000
_RIPE_TICKS = 2  # A younger moment has too little future to tell anything.
# A track that is this far from where it was bound, or this fast, has a new road user.
_SWERVE_M, _TOP_MPS = 5.0, 70.0
_VELOCITY_WEIGHT, _RADIUS_M, _CANDIDATES = 5.0, 25.0, 40
_UNINDEXED = 1024  # The tree of the newest moments is built anew at each tick, so it stays small.


class Precedents(NamedTuple):
    """Earlier moments that are like each target's present, one to a track, in its frame.

    Attributes:
        offset_m: Where the earlier road user was.
        path_m: Its past and its future, as offsets from there.
        known: The share of that future that has been seen.
    """

    offset_m: Float[Array, "targets near 2"]
    path_m: Float[Array, "targets near ticks 2"]
    known: Float[Array, "targets near"]
    age_s: Float[Array, "targets near"]
    classes: Int[Array, "targets near"]
    is_own: Bool[Array, "targets near"]
    valid: Bool[Array, "targets near"]


class SiteMemory:
    """Keeps about the last `MAX_MOMENTS` moments, in some 12 MB.

    Attributes:
        start_s: The time of tick 0.
        tick: The next one to take in.
        forgotten: How many moments have been dropped, which is the number of the first one here.
        indexed: How many of the moments are in the large tree.
        tracks: Those seen lately, with their `ids`.
    """

    def __init__(self) -> None:
        self.start_s = math.nan
        self.tick = self.forgotten = self.indexed = self.tracks_seen = 0
        self.ids: list[str] = []
        self.tracks = np.zeros(0, TRACK)
        self.moments = self._room = np.zeros(0, MOMENT)
        self._trees: dict[tuple[int, int], scipy.spatial.cKDTree] = {}

    def start_from(self, moments: np.ndarray) -> None:
        """Takes another memory's moments, as of long ago, since its clock may have been another."""
        moments = moments.copy()
        moments["tick"] -= moments["tick"].max(initial=0) + _LONG_AGO_TICKS
        self.tracks_seen = int(moments["track"].max(initial=-1)) + 1
        self._add(moments)

    def watch(self, scene: Scene, until_s: float) -> None:
        """Takes in the ticks that it has not had yet, from the frames up to `until_s`."""
        frames = int(scene.time_s.searchsorted(until_s + ROUNDING_S))
        if math.isnan(self.start_s):
            if not (is_seen := scene.tracks.valid[:, :frames].any(axis=0)).any():
                return
            self.start_s = float(scene.time_s[is_seen.argmax()])
        if not frames:
            return
        first, last = (scene.time_s[[0, frames - 1]] - self.start_s) / TICK_S
        first = math.ceil(first - ROUNDING_S)
        for _ in range(min(first - self.tick, PAST_TICKS)):  # Tracks end in a gap.
            self._take(np.zeros(0, complex), [], np.zeros(0, int))
        self.tick, everyone = max(self.tick, first), np.arange(len(scene.tracks.ids))
        for tick in range(self.tick, math.floor(last + ROUNDING_S) + 1):
            now_m = positions_at(scene, everyone, np.array(self.start_s + tick * TICK_S))
            seen = np.flatnonzero(~np.isnan(now_m))
            ids = [scene.tracks.ids[agent] for agent in seen.tolist()]
            self._take(now_m[seen], ids, scene.tracks.classes[seen])

    def precedents(self, targets: Targets) -> Precedents:
        """Finds, for targets at one present, the moments nearest in place and in velocity."""
        found, valid = self._nearest(_keys(targets.origin_m, targets.velocity_mps))
        moments = self.moments if len(self.moments) else np.zeros(1, MOMENT)
        tracks = moments["track"][found]
        valid &= _is_first(tracks) & (moments["known"][found] > 0) & targets.has_past[:, None]
        best = np.arange(len(found))[:, None], np.argsort(~valid, kind="stable")[:, :PRECEDENTS]
        near, valid = moments.take(found[best]), valid[best]
        back = (targets.direction.conj()[:, None] * valid).astype(np.complex64)
        offset_m = (near["origin_m"] - targets.origin_m[:, None]).astype(np.complex64)
        numbers = dict(zip(self.ids, self.tracks["number"].tolist(), strict=True))
        age_s = targets.time_s[:, None] - self.start_s - near["tick"] * TICK_S
        return Precedents(
            offset_m=(offset_m * back)[..., None].view(np.float32),
            path_m=(near["path_m"] * back[..., None])[..., None].view(np.float32),
            known=(near["known"] * valid / FUTURE_TICKS).astype(np.float32),
            age_s=np.where(valid, age_s, 0).astype(np.float32),
            classes=near["class"] * valid,
            is_own=valid
            & (near["track"] == np.array([[numbers.get(id, -1)] for id in targets.ids])),
            valid=valid,
        )

    def _take(
        self, seen_m: Complex[np.ndarray, "seen"], ids: list[str], classes: np.ndarray
    ) -> None:
        places = {id: place for place, id in enumerate(self.ids)}
        known = np.array([places.pop(id, -1) for id in ids], int)
        tracks = np.append(self.tracks, np.zeros(1, TRACK)).take([*known, *places.values()])
        now_m = np.append(seen_m, np.full(len(places), np.nan))
        bound_m = 2 * tracks["past_m"][:, -1] - tracks["past_m"][:, -2]
        has_leapt = (abs(tracks["past_m"] - now_m[:, None]) > -_TOP_MPS * PAST_S).any(axis=1)
        new = np.flatnonzero(
            (known < 0) | (has_leapt | (abs(now_m - bound_m) > _SWERVE_M))[: len(ids)]
        )
        tracks[new] = (0, np.nan, -1, np.inf, self.tick)
        tracks["number"][new] = self.tracks_seen + np.arange(len(new))
        self.tracks_seen += len(new)

        velocity_mps, past_m = recent_motion(tracks["past_m"] - now_m[:, None])
        self._extend_futures(tracks["moments"], now_m, -past_m[:, -1] / TICK_S)
        is_due = abs(now_m - tracks["kept_m"]) > _APART_M
        is_due |= self.tick - tracks["kept_tick"] >= _STILL_TICKS
        due = np.flatnonzero(is_due & ~np.isnan(velocity_mps))
        added = np.zeros(len(due), MOMENT)
        added["tick"], added["track"], added["class"] = (
            self.tick,
            tracks["number"][due],
            classes[due],
        )
        added["origin_m"], added["velocity_mps"] = now_m[due], velocity_mps[due]
        added["path_m"] = np.hstack([past_m[due], velocity_mps[due, None] * FUTURE_S])

        tracks["moments"] = np.column_stack([np.full(len(tracks), -1), tracks["moments"][:, :-1]])
        tracks["moments"][due, 0] = self.forgotten + len(self.moments) + np.arange(len(due))
        tracks["kept_m"][due], tracks["kept_tick"][due] = now_m[due], self.tick
        tracks["past_m"] = np.column_stack([tracks["past_m"][:, 1:], now_m])
        is_live = ~np.isnan(tracks["past_m"]).all(axis=1)
        self.ids = [id for id, live in zip([*ids, *places], is_live.tolist(), strict=True) if live]
        self.tracks, self.tick = tracks[is_live], self.tick + 1
        self._add(added)

    def _extend_futures(self, numbers: np.ndarray, now_m: np.ndarray, speed: np.ndarray) -> None:
        tracks, steps = ((numbers >= self.forgotten) & ~np.isnan(speed)[:, None]).nonzero()
        rows, ahead = (
            numbers[tracks, steps] - self.forgotten,
            np.arange(FUTURE_TICKS) - steps[:, None],
        )
        moved_m = now_m[tracks] - self.moments["origin_m"][rows]
        onward_m = moved_m[:, None] + speed[tracks, None] * TICK_S * ahead
        futures_m = self.moments["path_m"][:, PAST_TICKS:]
        futures_m[rows] = np.where(ahead >= 0, onward_m, futures_m[rows])
        self.moments["known"][rows] = steps + 1

    def _add(self, moments: np.ndarray) -> None:
        held, count = len(self.moments), len(self.moments) + len(moments)
        if count > len(self._room):
            self._room = np.append(self.moments, np.zeros(len(moments) + count // 4, MOMENT))
        self._room[held:count] = moments
        self.moments = self._room[:count]
        if (ripe := self._ripe()) - self.indexed > _UNINDEXED:
            dropped = max(ripe - MAX_MOMENTS, 0)
            self.forgotten, self.indexed = self.forgotten + dropped, ripe - dropped
            self.moments, self._room = self.moments[dropped:], self._room[dropped:]

    def _ripe(self) -> int:
        recent = self.moments["tick"][self.indexed :]
        return self.indexed + int(recent.searchsorted(self.tick - _RIPE_TICKS))

    def _nearest(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, rows = [np.full((len(keys), _CANDIDATES), np.inf)], []
        rows.append(np.zeros(distances[0].shape, int))
        earlier, self._trees = self._trees, {}
        for start, stop in ((0, self.indexed), (self.indexed, self._ripe())):
            if start == stop:
                continue
            if (span := (self.forgotten + start, self.forgotten + stop)) not in earlier:
                some = self.moments[start:stop]
                points = _keys(some["origin_m"], some["velocity_mps"])
                earlier[span] = scipy.spatial.cKDTree(points, 32, False, balanced_tree=False)
            self._trees[span] = earlier[span]
            distance, row = earlier[span].query(keys, _CANDIDATES, distance_upper_bound=_RADIUS_M)
            distances.append(distance)
            rows.append(np.minimum(start + row, stop - 1))
        if len(rows) < 3:
            return rows[-1], distances[-1] < np.inf
        distance, row = np.hstack(distances[1:]), np.hstack(rows[1:])
        best = np.arange(len(keys))[:, None], distance.argsort(kind="stable")[:, :_CANDIDATES]
        return row[best], distance[best] < np.inf


def _keys(origin_m: np.ndarray, velocity_mps: np.ndarray) -> Float[np.ndarray, "moments 4"]:
    """A difference of 1 m/s says more about a walker than about a car."""
    motion = _VELOCITY_WEIGHT * velocity_mps / np.sqrt(abs(velocity_mps) + 1)
    return np.column_stack([origin_m, motion]).view(np.float64)


def _is_first(tracks: Int[np.ndarray, "targets found"]) -> Bool[np.ndarray, "targets found"]:
    """Marks the first of each number in each row."""
    rows, order = np.arange(len(tracks))[:, None], tracks.argsort(kind="stable")
    is_first = np.empty(tracks.shape, bool)
    is_first[rows, order] = np.diff(tracks[rows, order], prepend=-1) > 0
    return is_first
