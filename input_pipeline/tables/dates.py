"""Dates and times of day, as microseconds since 1970. Without a zone they count as UTC."""

import contextlib
import datetime
import logging
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from input_pipeline.tables.table import Table

logger = logging.getLogger(__name__)

DATE_ORDERS = ("dmy", "mdy")

_MOMENT = (
    r"(?i)^(?:(?P<date>.*?\d)\.?(?:T|,? +|_))?(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? *(?P<half>[ap]m)? *"
    r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?$"
)
_STOPWATCH = r"^(\d\d?:\d\d[.,]\d+)$"  # What a spreadsheet makes of a time with a fraction.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EXPECTED = "a number, or a date and time like 2024-01-31 13:05:09.25"
_DAY_US = 86_400 * 10**6


def holds_dates(table: Table, name: str) -> bool:
    column = table.columns[name]
    if table.is_text(name):
        return bool(pc.any(pc.match_substring(column[:2], ":")).as_py())
    return pa.types.is_temporal(column.type)


def parse_dates_us(table: Table, name: str, order: str | None = None) -> tuple[np.ndarray, str]:
    """Returns the column's times, and which of `DATE_ORDERS` it was read in."""
    column = table.columns[name]
    if not table.is_text(name):
        table.require(column.is_valid().to_numpy(), name, _EXPECTED)
        return _typed_us(column), order or "dmy"
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):  # The fast way, for ISO 8601.
            return _typed_us(column.cast(pa.timestamp("ns", zone))), order or "dmy"

    column = pc.replace_substring_regex(column, _STOPWATCH, r"0:\1")
    parts = pc.extract_regex(column, _MOMENT)
    table.require(parts.is_valid().to_numpy(), name, _EXPECTED)
    dates = pc.unique(pc.struct_field(parts, "date"))
    places = pc.index_in(pc.struct_field(parts, "date"), dates).to_numpy()
    order = order or _order_of(table, name, dates.to_pylist())
    days = np.array([_day(date, order) for date in dates.to_pylist()])[places]
    table.require(~np.isnan(days), name, _EXPECTED)
    return days.astype(np.int64) * _DAY_US + _time_of_day_us(parts), order


def _typed_us(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("us"))
    counts = column.cast(pa.int32() if column.type.bit_width == 32 else pa.int64()).to_numpy()
    if column.type.unit == "ns":
        return (counts + 500) // 1000
    return counts.astype(np.int64) * {"s": 10**6, "ms": 1000, "us": 1}[column.type.unit]


def _time_of_day_us(parts: pa.ChunkedArray) -> np.ndarray:
    def number(field: str) -> np.ndarray:
        text = pc.replace_substring(pc.struct_field(parts, field), ",", ".")
        return pc.utf8_lpad(text, 1, "0").cast(pa.float64()).to_numpy()

    def says(field: str, word: str) -> np.ndarray:
        return pc.equal(pc.utf8_lower(pc.struct_field(parts, field)), word).to_numpy()

    hours = number("hour")
    hours = np.where(says("half", ""), hours, hours % 12 + 12 * says("half", "pm"))
    zone_minutes = 60 * number("zone_hour") + number("zone_minute")
    minutes = 60 * hours + number("minute") - np.where(says("sign", "-"), -1, 1) * zone_minutes
    return np.rint((60 * minutes + number("second")) * 1e6).astype(np.int64)


def _order_of(table: Table, name: str, dates: list[str]) -> str:
    day_first, month_first = (np.array([_day(d, order) for d in dates]) for order in DATE_ORDERS)
    if np.isnan(month_first).any() or np.array_equal(day_first, month_first):
        return "dmy"
    if np.isnan(day_first).any():
        return "mdy"
    date = dates[int(np.argmax(day_first != month_first))]
    row = pc.index(pc.starts_with(table.columns[name], date), True).as_py()
    doubt = f"{date} may have its day or its month first"
    remedy = f"Say which with --unit {name}=dmy or --unit {name}=mdy."
    if len(dates) > 1:
        raise table.error(row, f"{doubt}. {remedy}")
    # On a single day, no time between two rows depends on it.
    logger.warning("%s: %s, and is read as day first. %s", table.place(row), doubt, remedy)
    return "dmy"


def _day(date: str, order: str) -> float:
    """Returns the days since 1970, or NaN for what is no date."""
    if not date:
        return 0
    fields = re.findall(r"\d+|[a-z]+", date.lower())
    named = [_MONTHS.index(field[:3]) + 1 for field in fields if field[:3] in _MONTHS]
    digits = [field for field in fields if field.isdigit()]
    if len(named) + len(digits) != 3 or len(named) > 1:
        return np.nan
    if named:
        digits.insert(1, str(named[0]))
    if len(digits[0]) == 4:
        digits.reverse()
    elif order == "mdy" and not named and "." not in date:  # With points, the day comes first.
        digits[:2] = digits[1], digits[0]
    day, month, year = map(int, digits)
    try:
        found = datetime.date(year + 2000 * (year < 100), month, day)
    except (ValueError, OverflowError):
        return np.nan
    return (found - datetime.date(1970, 1, 1)).days
