"""A table's times, which are numbers in some unit, or dates."""

import dataclasses
import datetime
from typing import Self

import numpy as np
import pyarrow as pa

from input_pipeline.errors import InputError
from input_pipeline.readers.table.rows import US
from input_pipeline.readers.table.units import SECONDS, Units
from input_pipeline.tables.dates import holds_dates, parse_dates_us
from input_pipeline.tables.table import Table

_MAX_TIME_S = 1e11  # The year 5138.
_DAY_US = 86_400 * US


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


def _microseconds(values: np.ndarray, seconds: float) -> np.ndarray:
    return np.rint(values * (seconds * US)).astype(np.int64)
