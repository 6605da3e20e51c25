"""Reads each agent's rows at the ticks of a clock, never looking past what was known by then.

The clock runs at the model's rate and ends at the present. A physics model takes the table's rate,
rounded to a whole number of Hz. Above 30 Hz, that is divided by the least whole number that brings
it to 30 or less.

- Between two rows an agent moves in a straight line. After its last row it keeps its velocity.
- An agent that shares its times with others is absent once they are seen again without it. So in a
  table of frames, it is present in exactly the frames that list it.
- An agent with a clock or a slower sensor of its own is present for 2.5 of its usual steps after
  its last row. Its gaps are bridged up to that long, or up to 1.5 s.
- A model knows an agent's speed only once it has been seen for one of the model's steps.
"""

import numpy as np
from jaxtyping import Bool, Int

from input_pipeline.geometry import wrap_angle
from input_pipeline.readers.table.rows import ROUNDING_US, US, Rows

_NEVER = np.iinfo(np.int64).max // 4
_RECENT_STEPS = 4
_PATIENCE_STEPS = 2.5
_ALWAYS_BRIDGED_US = 1.5 * US
_NEVER_BRIDGED_US = 60 * US


class RowSampling:
    """For each agent and tick, the rows on both sides of it, and whether the agent is there.

    Between two rows that are both known, an agent is on the line that joins them. After its last
    known row it keeps its velocity. It is there until its next row is overdue, or until those
    that were seen with it are seen again without it.

    Attributes:
        rows: In order of agent and time.
        agents: The `Rows.agent` of each row of the results.
    """

    def __init__(
        self, rows: Rows, ticks_us: Int[np.ndarray, "ticks"], known_us: Int[np.ndarray, "ticks"]
    ):
        """Takes rows in order of time, and for each tick the time of the last row it may read."""
        self.rows = rows[np.argsort(rows.agent, kind="stable")]
        self.agents, starts, self._owner = np.unique(
            self.rows.agent, return_index=True, return_inverse=True
        )
        self._first = starts[self._owner]
        time_us = self.rows.time_us
        self._start_us = min(ticks_us[0], time_us.min())
        self._span_us = max(ticks_us[-1], time_us.max()) - self._start_us + 2 * ROUNDING_US
        self._keys = self._key(self._owner, time_us)

        everyone = np.arange(len(self.agents))[:, None]
        self._known_row = self._last_row(everyone, known_us[0])[:, 0]
        self._before = self._last_row(everyone, np.minimum(ticks_us + ROUNDING_US, known_us))
        age_us = ticks_us - time_us[self._before]
        self._age_us = np.where(abs(age_us) <= ROUNDING_US, 0, age_us)

        next_us = np.append(np.where(np.diff(self._owner) == 0, time_us[1:], _NEVER), _NEVER)
        shortest_us, usual_us = self._recent_steps_us()
        patience_us = _PATIENCE_STEPS * usual_us
        longest_us = np.where(
            usual_us > 0, np.maximum(patience_us, _ALWAYS_BRIDGED_US), _NEVER_BRIDGED_US
        )
        bridged_us = np.where(next_us - time_us <= longest_us, next_us, _NEVER)
        self._is_between = bridged_us[self._before] <= known_us

        missed_us = _missed_us(time_us, next_us, shortest_us)[self._before]
        is_awaited = (ticks_us < missed_us - ROUNDING_US) & (age_us < patience_us[self._before])
        # A missed row is a gap only at its own tick: rows on both sides tell what lay between.
        is_bridged = self._is_between & (
            (ticks_us < missed_us - ROUNDING_US) | ~_is_near(ticks_us, rows.time_us)
        )
        has_begun = time_us[self._before] <= np.minimum(ticks_us + ROUNDING_US, known_us)
        self.valid: Bool[np.ndarray, "agents ticks"] = has_begun & (
            (self._age_us == 0) | is_awaited | is_bridged
        )

    def points_m(self) -> np.ndarray:
        points_m, time_us = self.rows.point_m, self.rows.time_us
        sampled_m = points_m[self._before]
        is_off_row = self.valid & (self._age_us > 0)
        before, age_us = self._before[is_off_row], self._age_us[is_off_row]
        # A velocity is measured over at least as long as it is carried on, which limits its noise.
        earlier = self._last_row(self._owner[before], time_us[before] - age_us)
        other = np.where(self._is_between[is_off_row], before + 1, earlier)
        share = age_us / (time_us[other] - time_us[before])
        sampled_m[is_off_row] += share * (points_m[other] - points_m[before])
        return sampled_m

    def angles_rad(self, angles_rad: np.ndarray) -> np.ndarray:
        """Takes an angle for each of `rows`. After the last known row it is held."""
        sampled_rad, time_us = angles_rad[self._before], self.rows.time_us
        is_turning = self.valid & self._is_between & (self._age_us > 0)
        before = self._before[is_turning]
        share = self._age_us[is_turning] / (time_us[before + 1] - time_us[before])
        turn_rad = wrap_angle(angles_rad[before + 1] - angles_rad[before])
        sampled_rad[is_turning] += share * np.nan_to_num(turn_rad)
        return sampled_rad

    def held(self, values: np.ndarray) -> np.ndarray:
        """Returns each agent's latest value that is not NaN, at each tick."""
        return self._filled(values)[self._before]

    def first_known(self, values: np.ndarray) -> np.ndarray:
        """Returns each agent's latest value that the first tick may read, or else its first."""
        return self._filled(values)[self._known_row]

    def _filled(self, values: np.ndarray) -> np.ndarray:
        places = np.where(np.isnan(values), self._first, np.arange(len(values)))
        return values[np.maximum.accumulate(places)]

    def _key(self, owners: np.ndarray, times_us: np.ndarray) -> np.ndarray:
        return owners * self._span_us + np.clip(times_us - self._start_us, -1, self._span_us - 1)

    def _last_row(self, owners: np.ndarray, times_us: np.ndarray) -> np.ndarray:
        """Returns each agent's last row at or before a time, or its first if there is none."""
        found = np.searchsorted(self._keys, self._key(owners, times_us), side="right") - 1
        return np.maximum(found, np.searchsorted(self._owner, owners))

    def _recent_steps_us(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the shortest and the mean of the few steps that lead up to each row.

        The shortest is 0 until there are enough of them, and the mean at a track's first row.
        """
        time_us, places = self.rows.time_us, np.arange(len(self.rows))
        earlier = [np.maximum(places - lag, self._first) for lag in range(_RECENT_STEPS + 1)]
        steps_us = -np.diff(time_us[earlier], axis=0)
        return steps_us.min(axis=0), steps_us.sum(axis=0) / np.maximum(places - earlier[-1], 1)


def _missed_us(time_us: np.ndarray, next_us: np.ndarray, shortest_us: np.ndarray) -> np.ndarray:
    """Returns when the next row comes of any agent that has one at the same time as this."""
    times_us, frame = np.unique(time_us, return_inverse=True)
    following_us = np.full(len(times_us), _NEVER)
    np.minimum.at(following_us, frame, next_us)
    has_slower_sensor = shortest_us > 1.5 * (following_us[frame] - time_us)
    return np.where(has_slower_sensor, _NEVER, following_us[frame])


def _is_near(ticks_us: np.ndarray, times_us: np.ndarray) -> np.ndarray:
    earliest = np.searchsorted(times_us, ticks_us - ROUNDING_US)
    return earliest < np.searchsorted(times_us, ticks_us + ROUNDING_US, side="right")
