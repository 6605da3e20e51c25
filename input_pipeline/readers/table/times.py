"""A table's times, which are numbers in some unit, or dates.

`2024-01-31T13:05:09.25+01:00`, `31.01.2024 13:05:09,25`, `1/31/2024 1:05:09 PM`, `31 Jan 2024
13:05:09` and `13:05:09.25` are all times. One without a zone counts as UTC. Times of day run on
past midnight, by the column `date` if there is one.

If the dates do not show whether the day or the month comes first, give `--unit time=dmy` or
`time=mdy`. Without that, a table that lies within one such day is read as day first, with a
warning, since its forecast positions are the same either way.

`--at` is written as the table's times are: in its unit, as a date, or as a time on its first day.
"""

import dataclasses
import datetime
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from input_pipeline.errors import InputError
from input_pipeline.readers.table.rows import US
from input_pipeline.readers.table.units import SECONDS, Units
from input_pipeline.tables.dates import holds_dates, parse_dates_us
from input_pipeline.tables.table import Table

_MAX_TIME_S = 1e11  # The year 5138.
_DAY_US = 86_400 * US
_NEAR_MIDNIGHT_US = 60 * US
_MIDNIGHT = r"[T ]00:00:00.*"  # What a spreadsheet or data frame adds to a date.


@dataclasses.dataclass(frozen=True)
class Notation:
    """How a table writes its times.

    Attributes:
        date_order: None for numbers.
        first_day_us: When the first date begins.
    """

    seconds: float = 1.0
    date_order: str | None = None
    first_day_us: int = 0

    def describe(self, time_us: int) -> str:
        if not self.date_order:
            return f"{time_us / US / self.seconds:.16g}"
        text = str(np.datetime64(int(time_us), "us")).replace("T", " ").removeprefix("1970-01-01 ")
        return text.rstrip("0").rstrip(".")

    def parse(self, time: object) -> int:
        """Reads one time. Among dates, a time of day is on the first day, and a number in s."""
        if isinstance(time, np.datetime64 | datetime.datetime | datetime.timedelta):
            cell = pa.array(np.array([time], "M8[ns]") if type(time) is np.datetime64 else [time])
        else:
            cell = pa.array([str(time).strip()])
        table = Table("--at", pa.table({"time": cell}), {"time": "the time"}, lambda _: "--at")
        if not holds_dates(table, "time"):
            limit = _MAX_TIME_S / self.seconds
            return int(_microseconds(table.numbers("time", limit), self.seconds)[0])
        if not self.date_order:
            raise InputError(f"--at: the table's times are numbers, so give one, not {time}.")
        time_us = int(parse_dates_us(table, "time", self.date_order)[0][0])
        return time_us + self.first_day_us * (abs(time_us) < _DAY_US)


@dataclasses.dataclass(frozen=True)
class TimeColumn:
    values_us: np.ndarray
    notation: Notation

    @classmethod
    def read(cls, table: Table, units: Units) -> Self:
        if holds_dates(table, "time"):
            values_us, order = parse_dates_us(table, "time", units.date_order)
            if values_us.min() >= 0 and values_us.max() < _DAY_US:
                values_us, order = _with_days(table, values_us, units.date_order)
            first_day_us = int(values_us.min()) // _DAY_US * _DAY_US
            return cls(values_us, Notation(date_order=order, first_day_us=first_day_us))
        if table.columns["time"].type == pa.float32():  # Its 100.1 is 100.0999985.
            table = dataclasses.replace(
                table, columns=pa.table({"time": table.columns["time"].cast(pa.string())})
            )
        values = table.numbers("time")
        if (is_vast := abs(values) * units.seconds > _MAX_TIME_S).any():
            row = int(is_vast.argmax())
            fitting = (unit for unit in ("ms", "us") if abs(values[row]) * SECONDS[unit] < 1e10)
            raise table.error(
                row,
                f"{table.headers['time']} is {values[row]:.16g}, thousands of years if it is in "
                f"{units.stated.get('time', 's')}. Give its unit, like --unit "
                f"time={next(fitting, 'ns')}.",
            )
        return cls(_microseconds(values, units.seconds), Notation(units.seconds))


def _with_days(table: Table, of_day_us: np.ndarray, order: str | None) -> tuple[np.ndarray, str]:
    """Puts times of day in order where a scene passes midnight."""
    if _has_several_dates(table):
        dates = pc.replace_substring_regex(table.columns["date"].cast("string"), _MIDNIGHT, "")
        dates = pc.replace_substring_regex(dates, r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3")
        moments = pc.binary_join_element_wise(dates, table.columns["time"].cast("string"), " ")
        joined = dataclasses.replace(table, columns=pa.table({"time": moments.fill_null("")}))
        return parse_dates_us(joined, "time", order)
    is_early = of_day_us < _DAY_US / 2
    if of_day_us.min() < _NEAR_MIDNIGHT_US and of_day_us.max() > _DAY_US - _NEAR_MIDNIGHT_US:
        has_pause = of_day_us[~is_early].min() - of_day_us[is_early].max() > _DAY_US / 2
        of_day_us = of_day_us + _DAY_US * (is_early & has_pause)
    return of_day_us, order or "dmy"


def _has_several_dates(table: Table) -> bool:
    if not table.has("date"):
        return False
    dates, places = table.labels("date")
    scenes, scene = table.labels("scene") if table.has("scene") else ([""], 0)
    return len(np.unique(np.int64(len(dates)) * scene + places)) > len(scenes)


def _microseconds(values: np.ndarray, seconds: float) -> np.ndarray:
    return np.rint(values * (seconds * US)).astype(np.int64)
